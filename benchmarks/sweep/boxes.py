"""Random limits around a point, as its distances below and above, in deviations."""

import numpy as np


def _one_side(rng, slack, chance):
    """Each coordinate loses one of its two limits with this chance."""
    size = slack.shape[1]
    loses = np.flatnonzero(rng.random(size) < chance)
    slack[rng.integers(0, 2, len(loses)), loses] = np.inf
    return slack


def uneven(rng, size):
    """All on the same side, at very different distances."""
    slack = 10 ** rng.uniform(-2, 0.5, (2, size))
    slack[rng.integers(2)] = np.inf
    return slack


def mixed(rng, size):
    """Below, above, both or neither."""
    slack = _one_side(rng, 10 ** rng.uniform(-1.7, 0.5, (2, size)), rng.choice([0.4, 0.7, 1]))
    slack[:, 1:][:, rng.random(size - 1) < 0.1] = np.inf
    return slack


def narrow(rng, size):
    """A few short intervals among loose limits."""
    slack = _one_side(rng, 10 ** rng.uniform(-0.5, 0.5, (2, size)), 0.6)
    short = rng.permutation(size)[: rng.integers(1, 4)]
    slack[:, short] = 10 ** rng.uniform(-3, -1, (2, len(short)))
    return slack


def wide(rng, size):
    """A likely box, whose complement is small."""
    return _one_side(rng, rng.uniform(1.5, 4) + rng.uniform(0, 1, (2, size)), 0.5)


BOXES = {f.__name__: f for f in (uneven, mixed, narrow, wide)}
