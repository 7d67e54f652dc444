"""The site builds without warnings, and has every page, example and public name."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import orthantsk

ROOT = Path(__file__).parents[2]
SUBMODULES = ("datasets", "metrics", "plotting", "jax", "torch")


def public_names(file):
    """Read from the source, since importing the module may need jax or torch."""
    source = Path(orthantsk.__file__).with_name(f"{file}.py").read_text("utf-8")
    return ast.literal_eval(re.search(r"^__all__ = (\[.*?\])", source, re.M | re.S)[1])


def test_the_site_is_whole(tmp_path):
    command = [sys.executable, ROOT / "tools/website", tmp_path, "--run", "chick_feeds"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert done.stdout.strip() == str(tmp_path / "index.html")

    for source in [*ROOT.glob("docs/*.md"), *ROOT.glob("examples/[!_]*.py")]:
        assert (tmp_path / source.relative_to(ROOT).with_suffix(".html")).exists()
    example = (tmp_path / "examples/chick_feeds.html").read_text("utf-8")
    assert "Single-step simultaneous tests" in example and "chick_feeds.png" in example
    assert "vecchia" in (tmp_path / "searchindex.js").read_text("utf-8")

    pages = "".join(page.read_text("utf-8") for page in tmp_path.glob("api/*.html"))
    documented = set(re.findall(r'id="(?:module-)?orthantsk\.([\w.]+)"', pages))
    wanted = {*orthantsk.__all__, "SMCEstimator.estimate", "MultinomialProbit.score"}  # inherited
    wanted |= {f"{module}.{name}" for module in SUBMODULES for name in public_names(module)}
    assert wanted <= documented
    assert "log_prob_" in pages and "J. Ridgway" in pages
    assert "set_fit_request" not in pages and "get_metadata_routing" not in pages
