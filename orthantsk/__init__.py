"""Normal and Student box probabilities, truncated draws and probit models in high dimension."""

from importlib.util import find_spec as _find_spec

if _find_spec("orthantsk._kernels.dispatch") is None:
    raise ImportError(
        "orthantsk's compiled kernels are missing: this is a source checkout that has not been "
        "built. Run `pip install -e .` in it, or import the installed package from another folder."
    )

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

__version__ = "0.2.0"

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
