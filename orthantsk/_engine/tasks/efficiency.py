"""Efficiency: minus the log of mean squared error times CPU seconds."""

import time

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import AUTOMATIC, Settings
from orthantsk._engine.tasks import jobs
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_WORST = 1e300  # a squared error, so that a score stays finite


def _squared_error(found: Answers, reference: Answers) -> Array:
    """The variance, or the error against a reference where that is clearly larger.

    `std_error` cannot exceed 1, and a collapsed run's repeats may agree on a wrong value. Errors
    are relative to the smaller probability: missing by a factor k takes far more than log(k)^2
    times the work to mend.
    """
    with np.errstate(invalid="ignore"):
        gap = np.where(found.log_prob == reference.log_prob, 0, found.log_prob - reference.log_prob)
    variance = found.std_error**2
    excess = np.expm1(np.minimum(np.abs(gap), 300)) ** 2 - 4 * reference.std_error**2
    clear = (np.abs(gap) > 3 * found.std_error) | (found.verdict > Verdict.CAPPED)
    return np.clip(np.where(clear, np.fmax(variance, excess), variance), 1e-32, _WORST)


def efficiency(event: Event | Groups, settings: Settings, key: int) -> Array:
    """One score for each problem of a batch. It runs in this thread, whose CPU time it counts."""
    first = event if isinstance(event, Event) else event.members[0].event
    # Fills the cache of Sobol's directions, which is not timed.
    streams.points(settings.qmc, first.n_limits + 1, 0, settings.n_particles)
    start = time.thread_time()
    found = jobs.estimate(event, settings, key, Workers())[0]
    seconds = max(time.thread_time() - start, 1e-6) / len(found.log_prob)
    own_key = streams.subkey(key, streams.Branch.REFERENCE)
    reference = jobs.estimate(event, AUTOMATIC, own_key, Workers())[0]
    return -np.log(_squared_error(found, reference) * seconds)
