"""Every example, in its quick mode, and every Python snippet of the README and the docs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import orthantsk
from orthantsk import plotting

ROOT = Path(__file__).parents[2]
EXAMPLES = [*sorted(ROOT.glob("examples/[!_]*.py")), ROOT / "examples/paper"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED = Path(__file__).with_name("snippets-0.1.0.md").read_text("utf-8").split("\n## ")[1:]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path):
    command = [sys.executable, path, "--quick"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout and not re.search(r"\bnan\b", done.stdout)
    assert all((tmp_path / name).exists() for name in re.findall(r"Wrote (.*)", done.stdout))


def run_snippets(text):
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, names)
    return names


@pytest.mark.parametrize("text", RELEASED, ids=lambda text: text.split()[0])
def test_released_snippets_still_run(text):
    assert run_snippets(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    if page.name == "autodiff.md":
        pytest.importorskip("jax")
        pytest.importorskip("torch")
    run_snippets(text)


@pytest.mark.parametrize("module", [orthantsk, orthantsk.datasets, orthantsk.metrics, plotting])
def test_every_public_name_has_an_example(module):
    for name in set(module.__all__) - {"datasets", "metrics"}:
        assert ">>>" in getattr(module, name).__doc__, name


def test_plots_show_the_data():
    problem = orthantsk.datasets.make_ar1(30)
    fitted = orthantsk.ParticleFilterEstimator(tilt=None, random_state=0).fit(problem)
    line, marks = plotting.plot_ess(fitted).lines
    assert (line.get_ydata() == fitted.estimate_.ess[0]).all()
    assert len(marks.get_ydata()) and (marks.get_ydata() < 0.5).all()
    draws = fitted.sample(50)
    points, *limits = plotting.plot_draws(draws, problem, coordinates=[4, 9])[1, 0].lines
    assert (points.get_xydata() == draws[:, [4, 9]]).all() and len(limits) == 4


def test_an_unbuilt_checkout_says_what_to_do(tmp_path):
    source = Path(orthantsk.__file__).parent
    shutil.copytree(source, tmp_path / "orthantsk", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    done = subprocess.run([sys.executable, "-S", "-c", "import orthantsk"], capture_output=True)
    assert b"pip install -e ." in done.stderr
