"""One trial puts a random case to one method, for one task. A new method gets a line here."""

import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from orthantsk import (
    AutoEstimator,
    EPEstimator,
    GHKEstimator,
    ParticleFilterEstimator,
    QuadratureEstimator,
    SMCEstimator,
    TruncatedMVTSampler,
)
from sweep.questions import QUESTIONS
from sweep.simulation import make_case
from sweep.tasks import TASKS

MAX_MISS = 6.0  # standard errors


class _Frozen:
    """Freezes an estimator for each problem that it is asked about."""

    def __init__(self, random_state):
        self.estimator = AutoEstimator(random_state=random_state)

    def __getattr__(self, task):
        return lambda X, **more: getattr(self.estimator.freeze(X), task)(X, **more)


_ESTIMATORS = {
    "auto": AutoEstimator,
    "smc": SMCEstimator,
    "loose auto": partial(AutoEstimator, rtol=0.01),
    "smooth": partial(AutoEstimator, smooth=True),
    "frozen": _Frozen,
    "ep": EPEstimator,
    "ep tilt": partial(SMCEstimator, tilt="ep"),
    "minimax": partial(SMCEstimator, tilt="minimax"),
    "filter": ParticleFilterEstimator,
    "ghk": GHKEstimator,
    "quadrature": lambda random_state: QuadratureEstimator(),
}
_SAMPLERS = {
    "sampler": TruncatedMVTSampler,
    "smc sampler": partial(TruncatedMVTSampler, method="smc"),
}
_SAMPLER_TASKS = "moments", "draws"
_DEFAULTS = ("auto", "smc", "sampler")  # which are picked three times as often
_BATCH_SHARE = 0.25
_NOT_OFFERED = {(task, "frozen") for task in QUESTIONS}


class Trial(NamedTuple):
    seed: int
    kinds: dict[str, str]
    """The names of its structure, law, limits, task and method."""
    in_batch: bool
    miss: float
    """In standard errors. It is infinite for a NaN, an exception or a draw outside the box."""
    message: str
    """Of the first warning, or of an exception."""
    warned: bool
    seconds: float
    """Of the task and its judge, so that a call that all but hangs is seen."""
    answered_by: str = ""
    """The `Estimate.method` of a value or a complement."""

    @property
    def silent_miss(self):
        return self.miss > MAX_MISS and not self.warned


def _pick_method(rng, task):
    methods = _SAMPLERS if task in _SAMPLER_TASKS else _ESTIMATORS
    odds = np.array([3 if name in _DEFAULTS else 1 for name in methods])
    return str(rng.choice(list(methods), p=odds / odds.sum()))


def _attempt(case, task, method, in_batch, seed):
    """The miss, which is None if the task or the method does not apply, and any message."""
    if (task in _SAMPLER_TASKS and method not in _SAMPLERS) or (task, method) in _NOT_OFFERED:
        return None, ""
    if task in QUESTIONS and method == "quadrature" and case.kinds["law"] != "normal":
        return None, ""  # each of its many boxes could take a minute
    estimator = (_ESTIMATORS | _SAMPLERS)[method](random_state=seed)
    try:
        return (TASKS | QUESTIONS)[task](case, estimator, in_batch), ""
    except Exception as error:
        declines = method == "quadrature" or str(error).startswith("No smooth method")
        if declines and isinstance(error, ValueError):
            return None, ""
        return np.inf, f"{type(error).__name__}: {error}"


def _answered_by(case, task, method, seed):
    name = {"value": "estimate", "complement": "estimate_complement"}.get(task)
    with warnings.catch_warnings(action="ignore"):
        estimator = (_ESTIMATORS | _SAMPLERS)[method](random_state=seed)
        return getattr(estimator, name)(case.problem).method if name else ""


def run_trial(seed, n_draws, task=None, method=None, tasks=TASKS, **kinds):
    """What is not named is picked at random, and again if it does not suit the case."""
    case, rng = make_case(seed, n_draws, **kinds), np.random.default_rng([seed, 1])
    in_batch = bool(rng.random() < _BATCH_SHARE)
    for _ in range(20):
        picked = {"task": task or str(rng.choice(list(tasks)))}
        picked["method"] = method or _pick_method(rng, picked["task"])
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            miss, message = _attempt(case, *picked.values(), in_batch, seed)
        seconds = time.process_time() - start
        if miss is not None:
            # NumPy's own warnings tell a user nothing about the answer.
            told = [str(one.message) for one in caught if issubclass(one.category, UserWarning)]
            miss = np.inf if np.isnan(miss) else miss
            message = message or "".join(told[:1])
            name = _answered_by(case, *picked.values(), seed) if miss < np.inf else ""
            kinds = case.kinds | picked
            return Trial(seed, kinds, in_batch, miss, message, bool(told), seconds, name)
    return None
