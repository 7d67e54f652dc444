"""The API reference builds without warnings, and has every public name."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import orthantsk

TOOL = Path(__file__).parents[2] / "tools/write_api.py"
SUBMODULES = ("datasets", "metrics", "plotting", "jax", "torch")


def public_names(file):
    """Read from the source, since importing the module may need jax or torch."""
    source = Path(orthantsk.__file__).with_name(f"{file}.py").read_text("utf-8")
    return ast.literal_eval(re.search(r"^__all__ = (\[.*?\])", source, re.M | re.S)[1])


def test_every_public_name_is_in_the_reference(tmp_path):
    command = [sys.executable, TOOL, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert done.stdout.strip() == str(tmp_path / "index.html")

    pages = "".join(page.read_text("utf-8") for page in tmp_path.glob("orthantsk*.html"))
    documented = set(re.findall(r'id="(?:module-)?orthantsk\.([\w.]+)"', pages))
    wanted = {*orthantsk.__all__, "SMCEstimator.estimate", "MultinomialProbit.score"}  # inherited
    wanted |= {f"{module}.{name}" for module in SUBMODULES for name in public_names(module)}
    assert wanted <= documented
    assert "log_prob_" in pages and "J. Ridgway" in pages
    assert "set_fit_request" not in pages and "get_metadata_routing" not in pages
