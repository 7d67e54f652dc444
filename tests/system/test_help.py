"""`help()` on a public class tells all."""

import dataclasses
import inspect

import pytest
from stored import objects

import orthantsk
from orthantsk._docs import entries, sections

PUBLIC = [getattr(orthantsk, name) for name in orthantsk.__all__]
CLASSES = [*filter(inspect.isclass, PUBLIC), orthantsk.metrics.LogLikelihoodScorer]


def documented(cls, *titles):
    found = sections(cls.__doc__)
    return {name: x for title in titles for name, x in entries(found.get(title, "")).items()}


@pytest.mark.parametrize("cls", CLASSES)
def test_parameters_with_their_defaults_and_references(cls):
    is_record = dataclasses.is_dataclass(cls) or issubclass(cls, tuple)
    known = documented(cls, "Attributes" if is_record else "Parameters")
    for name, parameter in inspect.signature(cls).parameters.items():
        _, stated, default = known[name].splitlines()[0].partition("default=")
        assert not stated or eval(default) == parameter.default, name
    assert sections(cls.__doc__)["References"]


def test_attributes():
    kept = objects()
    models = [*kept["models"], *kept["grouped"], *(x[0] for x in kept["dependent"]["models"])]
    for one in (*kept["estimators"], *models, kept["factors"]):
        names = {*vars(one), *dir(type(one))}
        fitted = {name for name in names if name.endswith("_") and not name.startswith("_")}
        assert fitted and fitted <= documented(type(one), "Attributes").keys(), one
    problem = kept["problems"][0]
    public = {name for name in (*vars(problem), "dim") if not name.startswith("_")}
    assert public == documented(type(problem), "Attributes").keys()
