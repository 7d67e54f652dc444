"""Imports run one way. `docs/architecture.md` explains the layers."""

import ast
from pathlib import Path

import pytest

import orthantsk

PACKAGE = Path(orthantsk.__file__).parent
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    "_typing", "_docs", "_storage", "_kernels", "_runtime",
    "_engine.settings", "_engine.streams", "_engine.stacks", "_engine.intervals", "_engine.law",
    "_engine.chunking", "_engine.moves", "_engine.gaussians", "_engine.problem", "_engine.proposal",
    "_engine.sequential", "_engine.pooling", "_engine.precision", "_engine.exact",
    "_engine.complement", "_engine.routes",
    "_engine.gradient", "_engine.latent", "_engine.sampling", "_engine.moments", "_engine.scale",
    "_engine.tasks",
    "_input", "estimate", "problem", "estimators", "probit",
    "functions", "_autodiff", "jax", "torch", "metrics", "datasets", "plotting",
]  # fmt: skip


def imported(node):
    """The package's names that a syntax tree imports, other than for annotations."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    else:
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
    yield from (name.removeprefix("orthantsk.") for name in names if name.startswith("orthantsk."))
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


IMPORTS = [
    (".".join(path.relative_to(PACKAGE).with_suffix("").parts), name)
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
    for name in imported(ast.parse(path.read_text(encoding="utf-8")))
]


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def height(name):
    (found,) = (k for k, layer in enumerate(LAYERS) if within(name, layer))
    return found


def test_no_import_runs_upward():
    assert len(IMPORTS) > 500
    assert not [(module, name) for module, name in IMPORTS if height(name) > height(module)]


def test_the_probit_models_use_one_door():
    doors = {n for module, n in IMPORTS if within(module, "probit") and within(n, "_engine")}
    assert doors and all(within(name, "_engine.tasks.likelihood") for name in doors)


@pytest.mark.parametrize(
    ("hidden", "allowed"),
    [
        ("_engine.gaussians.sparse", ["_engine.gaussians", "_engine.scale", "_input", "problem"]),
        (
            "_engine.scale",
            ["_engine.scale", "_engine.tasks.likelihood", "_engine.tasks.noncentral", "problem"],
        ),
    ],
)
def test_the_rest_sees_only_the_interface(hidden, allowed):
    users = {module for module, name in IMPORTS if within(name, hidden)}
    assert users and all(within(module, *allowed) for module in users)
