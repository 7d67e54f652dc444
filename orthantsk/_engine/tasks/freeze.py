"""The choices that a frozen estimator keeps."""

from typing import Any

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.settings import Settings
from orthantsk._typing import Poll


def freeze(event: Event, settings: Settings, poll: Poll) -> Any:
    """For `Settings.frozen`. It is None if the event needs no simulation."""
    event = select.with_small_matrices(event, settings)
    standard = standardise(event, range(event.n_problems))
    keys = np.zeros((event.n_problems, settings.n_repeats), dtype=np.uint64)
    job = Job(box=standard.box, settings=settings, keys=keys, poll=poll)
    if standard.null.any() or not select.is_simulated(job).any():
        return None
    return select.freeze(job.box, settings, poll)
