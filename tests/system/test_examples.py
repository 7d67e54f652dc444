"""Every example, in its quick mode, and every Python snippet of the README and the docs."""

import ast
import re
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import snippets
from website.gallery import EXAMPLES, NEEDS

import orthantsk
from orthantsk import plotting

ROOT = Path(__file__).parents[2]
# The first has workers that import the main module, and the second changes the settings of JAX.
OWN_PROCESS = {"dask_cluster", "bayesian_probit"}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED = Path(__file__).with_name("snippets-0.1.0.md").read_text("utf-8").split("\n## ")[1:]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def copy_with_reports(folder):
    """Copy the examples, with a print after each assertion. Returns what each file can print."""
    reports = {}
    for path in (ROOT / "examples").rglob("*.py"):
        name, source = path.relative_to(ROOT / "examples"), path.read_bytes()
        lines, reports[path] = source.splitlines(), set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Assert):
                report = f"Checked {name.as_posix()}:{node.lineno}"
                line, end = lines[node.end_lineno - 1], node.end_col_offset
                added = f"; __debug__ and print({report!r})".encode()
                lines[node.end_lineno - 1] = line[:end] + added + line[end:]
                reports[path].add(report)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"\n".join(lines))
    return reports


def run_here(script, helpers):
    """As `python script --quick` would, but under the tests' filters, so that warnings fail."""
    with (
        mock.patch.object(sys, "argv", [str(script), "--quick"]),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
        warnings.catch_warnings(),
    ):
        # `_common` reads the arguments on import, and other tests have imported `_data`.
        before = {name: sys.modules.pop(name) for name in helpers & set(sys.modules)}
        try:
            runpy.run_path(str(script), run_name="__main__")
        finally:
            for name in helpers:
                sys.modules.pop(name, None)
            sys.modules.update(before)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, capfd):
    pytest.importorskip(NEEDS.get(path.stem, "numpy"))
    reports, script = copy_with_reports(tmp_path / "examples"), tmp_path / "examples" / path.name
    if path.stem in OWN_PROCESS:
        subprocess.run([sys.executable, script, "--quick"], check=True, timeout=300)
    else:
        run_here(script, helpers={file.stem for file in reports} - {"__main__"})
    lines = capfd.readouterr().out.splitlines()
    checked = {line for line in lines if line.startswith("Checked ")}
    output = "\n".join(line for line in lines if line not in checked)
    assert output and not re.search(r"\bnan\b", output)
    assert all((tmp_path / name).exists() for name in re.findall(r"Wrote (.*)", output))
    assert checked, "An example must assert its answer."
    own = [reports[file] for file in reports if file.is_relative_to(path)]
    assert checked >= set().union(*own), "Some of its assertions never ran."


@pytest.mark.parametrize("text", RELEASED, ids=lambda text: text.split()[0])
def test_released_snippets_still_run(text):
    assert snippets.run(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    if page.name == "autodiff.md":
        pytest.importorskip("jax")
        pytest.importorskip("torch")
    for shown, printed in zip(snippets.shown(text), snippets.run(text)):
        assert snippets.agree(shown, printed), f"Run tools/snippets.py. It now prints:\n{printed}"


def test_an_output_must_have_the_same_words_and_nearly_the_same_numbers():
    assert snippets.agree("[0.5  1e-16] chain", "[0.501 -2e-15 ] chain")
    for other in ("[0.6 0] chain", "[0.5 0] faces", "[0.5] chain", ""):
        assert not snippets.agree("[0.5 0] chain", other)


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
