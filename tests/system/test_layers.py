"""Imports run one way, and classes stay small. `docs/architecture.md` explains the layers."""

import ast
import inspect
from functools import cached_property
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import orthantsk

PACKAGE = Path(orthantsk.__file__).parent
SEQUENTIAL = "_engine.methods.sequential"
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    "_typing", "_docs", "_tables", "_storage", "_kernels", "_runtime",
    "_engine.settings", "_engine.tuning", "_engine.coset_lattices", "_engine.sobol",
    "_engine.streams", "_engine.stacks",
    "_engine.model", "_engine.results", "_engine.chunking",
    "_engine.methods.interface", "_engine.methods.gradient_job",
    "_engine.methods.walls", "_engine.methods.trivial",
    "_engine.methods.quadrature", "_engine.methods.small", "_engine.methods.factors",
    "_engine.methods.chain_derivatives", "_engine.methods.chain",
    "_engine.methods.ep", "_engine.methods.faces",
    "_engine.methods.latent", "_engine.methods.propagation", "_engine.methods.simulation",
    f"{SEQUENTIAL}.gaussians", f"{SEQUENTIAL}.proposal", f"{SEQUENTIAL}.moves",
    f"{SEQUENTIAL}.paths", f"{SEQUENTIAL}.planning", SEQUENTIAL,
    "_engine.methods.smooth", "_engine.methods.singular", "_engine.methods.union",
    "_engine.methods.questions",
    "_engine.select", "_engine.sampling", "_engine.tasks",
    "_input", "estimate", "problem", "estimators",
    "probit._data", "probit._model", "probit._fit", "probit._report", "probit",
    "functions", "questions", "simultaneous",
    "_autodiff", "jax", "torch", "metrics", "datasets", "plotting",
]  # fmt: skip

PATHS = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def imported(path):
    """The package's modules that a file imports, also within functions and for annotations."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            if name.startswith("orthantsk."):
                name = name.removeprefix("orthantsk.")
                yield name if name in PATHS else name.rpartition(".")[0] or name


IMPORTS = {module: set(imported(path)) for module, path in PATHS.items()}
PAIRS = [(module, name) for module, names in IMPORTS.items() for name in names]


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def height(name):
    return LAYERS.index(max((layer for layer in LAYERS if within(name, layer)), key=len))


def classes_in(package):
    for name in PATHS:
        if within(name, package):
            for _, cls in inspect.getmembers(import_module(f"orthantsk.{name}"), inspect.isclass):
                if cls.__module__ == f"orthantsk.{name}":
                    yield cls


def our_ancestors(cls):
    return [base for base in cls.__mro__[1:] if base.__module__.startswith("orthantsk.")]


def test_no_import_runs_upward():
    assert len(PAIRS) > 1000
    assert not [(module, name) for module, name in PAIRS if height(name) > height(module)]


def test_there_is_no_import_cycle():
    TopologicalSorter(IMPORTS).prepare()  # raises CycleError


def test_the_probit_models_use_one_door():
    doors = {name for module, name in PAIRS if within(module, "probit") and within(name, "_engine")}
    assert doors == {"_engine.tasks.likelihood"}


def test_only_the_selector_names_a_method():
    def defines_one(name):
        found = inspect.getmembers(import_module(f"orthantsk.{name}"), inspect.isclass)
        return any(hasattr(cls, "applies") and hasattr(cls, "name") for _, cls in found)

    tasks = [
        name for name in PATHS if within(name, "_engine.tasks", "_engine.sampling", "estimators")
    ]
    assert defines_one("_engine.select") and not [name for name in tasks if defines_one(name)]


def n_public_methods(cls):
    """Inherited ones and properties count."""
    kinds = property, cached_property, classmethod, staticmethod
    members = {name: x for owner in [cls, *our_ancestors(cls)] for name, x in vars(owner).items()}
    methods = [name for name, x in members.items() if inspect.isfunction(x) or isinstance(x, kinds)]
    return len([name for name in methods if not name.startswith("_")])


def test_an_engine_class_has_at_most_15_public_methods():
    counts = {cls.__name__: n_public_methods(cls) for cls in classes_in("_engine")}
    assert counts["Gaussian"] > 10 and not {name: n for name, n in counts.items() if n > 15}


def test_a_probit_class_has_at_most_two_ancestors_of_ours():
    assert max(len(our_ancestors(cls)) for cls in classes_in("probit")) == 2
