"""A page for each example, with its output, its plots and its code, and an index of them all."""

import ast
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = [*sorted(ROOT.glob("examples/[!_]*.py")), ROOT / "examples/paper"]
RESULTS = ROOT / "build/examples"
NEEDS = {"bayesian_probit": "numpyro"}  # a library that only `make test-autodiff` installs
PLOT = re.compile(r"^Wrote (.*)\n", re.MULTILINE)  # as `save`, in examples/_common.py, prints it


def script_of(example):
    return example / "__main__.py" if example.is_dir() else example


def output_of(example):
    """What it prints. That is kept in RESULTS, with its plots, until the script changes."""
    kept = RESULTS / f"{example.stem}.txt"
    if not kept.exists() or kept.stat().st_mtime < script_of(example).stat().st_mtime:
        RESULTS.mkdir(parents=True, exist_ok=True)
        environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
        command = [sys.executable, example]
        kept.write_bytes(subprocess.check_output(command, cwd=RESULTS, env=environment))
    return kept.read_text("utf-8")


def write_page(example, folder, runs):
    """Returns the question that the example answers, and the names of its plots."""
    source = script_of(example).read_text("utf-8")
    tree = ast.parse(source)
    question, _, details = ast.get_docstring(tree).partition("\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    output = output_of(example) if runs and find_spec(NEEDS.get(example.stem, "numpy")) else ""
    plots = [Path(shutil.copy(RESULTS / path, folder)).name for path in PLOT.findall(output)]
    printed = PLOT.sub("", output).strip("\n")
    parts = [
        f"# {example.name}",
        f"**{question}**",
        details,
        *(f"![{Path(plot).stem.replace('_', ' ')}]({plot})" for plot in plots),
        f"```text\n{printed}\n```" if printed else "",
        f"To run it in a clone, type `python examples/{example.name}`. This is its code:",
        f"```python\n{code}\n```",
    ]
    (folder / f"{example.stem}.md").write_text("\n\n".join(parts), "utf-8")
    return question, plots


def write_pages(folder, to_run):
    """The examples that are not named in `to_run` show only their code."""
    folder.mkdir()
    pictures, others = [], []
    for example in EXAMPLES:
        question, plots = write_page(example, folder, example.stem in to_run)
        page = f"{example.stem}.md"
        if plots:
            pictures.append(f"- [![{example.stem}]({plots[0]}) {question}]({page})")
        else:
            others.append(f"- [{question}]({page})")
    lines = [
        "# Examples\n",
        "Each script answers one question, and checks its own answer.\n",
        *(["{.gallery}", *pictures] if pictures else []),
        "\n## Without a plot\n",
        *others,
        "\n```{toctree}\n:hidden:\n:glob:\n\n*\n```",
    ]
    (folder / "index.md").write_text("\n".join(lines), "utf-8")
