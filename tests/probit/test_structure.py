"""The probit classes hold their parts, and the stages import one way."""

import ast
import inspect
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import orthantsk
from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, ThurstonianRanking

PACKAGE = Path(orthantsk.__file__).parent
STAGES = ["_data", "_model", "_fit", "_report"]


def imports_in(path):
    """All of them, also those within functions and those for annotations."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (PACKAGE / "probit").rglob("*.py")
}
IMPORTS = {module: PATHS.keys() & imports_in(path) for module, path in PATHS.items()}


def stage(module):
    """The public classes, and what they share, come after the last stage."""
    name = f"{module}.".split(".")[2]
    return STAGES.index(name) if name in STAGES else len(STAGES)


def test_no_class_has_over_two_ancestors_of_ours():
    ancestors = {
        cls: [base for base in cls.__mro__[1:] if base.__module__.startswith("orthantsk.")]
        for module in PATHS
        for _, cls in inspect.getmembers(import_module(module), inspect.isclass)
        if cls.__module__ == module
    }
    assert len(ancestors[OrderedProbit]) == 2
    assert not {cls: found for cls, found in ancestors.items() if len(found) > 2}


def test_imports_follow_the_stages_without_a_cycle():
    pairs = [(module, name) for module, names in IMPORTS.items() for name in names]
    assert len(pairs) > 100
    assert not [(module, name) for module, name in pairs if stage(name) > stage(module)]
    TopologicalSorter(IMPORTS).prepare()  # raises CycleError


@pytest.mark.parametrize(
    "cls", [MultivariateProbit, OrderedProbit, MultinomialProbit, ThurstonianRanking]
)
@pytest.mark.parametrize("method", ["__init__", "fit", "log_likelihood", "sample", "summary"])
def test_a_wrong_argument_names_the_public_class(cls, method):
    with pytest.raises(TypeError, match=rf"^{cls.__name__}\.{method}\(\)"):
        getattr(cls(), method)(wrong=0)
