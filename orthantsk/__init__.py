"""Normal and Student box probabilities, truncated draws and probit models in high dimension."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

if _find_spec("orthantsk._kernels.dispatch") is None:
    raise ImportError(
        "orthantsk's compiled kernels are missing: this is a source checkout that has not been "
        "built. Run `pip install -e .` in it, or import the installed package from another folder."
    )

if TYPE_CHECKING:
    from orthantsk import datasets, metrics
    from orthantsk.estimate import Estimate, Expectation, ExpectedMax, Gradient
    from orthantsk.estimators.auto import AutoEstimator
    from orthantsk.estimators.ep import EPEstimator
    from orthantsk.estimators.probability import GHKEstimator, ParticleFilterEstimator, SMCEstimator
    from orthantsk.estimators.quadrature import QuadratureEstimator
    from orthantsk.estimators.sampler import TruncatedMVTSampler
    from orthantsk.functions import ccdf, cdf, censored_logpdf, logccdf, logcdf, quantile
    from orthantsk.probit.gaussian_process import GaussianProcessProbit
    from orthantsk.probit.long import choices_from_long
    from orthantsk.probit.multinomial import MultinomialProbit
    from orthantsk.probit.multivariate import MultivariateProbit
    from orthantsk.probit.ordered import OrderedProbit
    from orthantsk.probit.ranking import ThurstonianRanking
    from orthantsk.probit.spatial import SpatialProbit
    from orthantsk.probit.summary import ChiSquareTest, Summary
    from orthantsk.problem import OrthantProblem
    from orthantsk.questions import argmax_proba, count_proba, expected_max
    from orthantsk.simultaneous import SimultaneousTest, simultaneous_test

__version__ = "0.3.0"

__all__ = [
    "AutoEstimator",
    "ChiSquareTest",
    "EPEstimator",
    "Estimate",
    "Expectation",
    "ExpectedMax",
    "GHKEstimator",
    "GaussianProcessProbit",
    "Gradient",
    "MultinomialProbit",
    "MultivariateProbit",
    "OrderedProbit",
    "OrthantProblem",
    "ParticleFilterEstimator",
    "QuadratureEstimator",
    "SMCEstimator",
    "SimultaneousTest",
    "SpatialProbit",
    "Summary",
    "ThurstonianRanking",
    "TruncatedMVTSampler",
    "argmax_proba",
    "ccdf",
    "cdf",
    "censored_logpdf",
    "choices_from_long",
    "count_proba",
    "datasets",
    "expected_max",
    "logccdf",
    "logcdf",
    "metrics",
    "quantile",
    "simultaneous_test",
]

# Each module is loaded when one of its names is first used, so `cdf` does not wait for the rest.
_MODULES = {
    "estimate": ("Estimate", "Expectation", "ExpectedMax", "Gradient"),
    "estimators.auto": ("AutoEstimator",),
    "estimators.ep": ("EPEstimator",),
    "estimators.probability": ("GHKEstimator", "ParticleFilterEstimator", "SMCEstimator"),
    "estimators.quadrature": ("QuadratureEstimator",),
    "estimators.sampler": ("TruncatedMVTSampler",),
    "functions": ("ccdf", "cdf", "censored_logpdf", "logccdf", "logcdf", "quantile"),
    "probit.gaussian_process": ("GaussianProcessProbit",),
    "probit.long": ("choices_from_long",),
    "probit.multinomial": ("MultinomialProbit",),
    "probit.multivariate": ("MultivariateProbit",),
    "probit.ordered": ("OrderedProbit",),
    "probit.ranking": ("ThurstonianRanking",),
    "probit.spatial": ("SpatialProbit",),
    "probit.summary": ("ChiSquareTest", "Summary"),
    "problem": ("OrthantProblem",),
    "questions": ("argmax_proba", "count_proba", "expected_max"),
    "simultaneous": ("SimultaneousTest", "simultaneous_test"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # a checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        for module in ("datasets", "metrics", *_MODULES):
            if module.partition(".")[0] == name:
                _import_module(f"{__name__}.{module}")
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]
