"""From a `random_state` to a key."""

from numbers import Integral

import numpy as np

from orthantsk._typing import Seed


def key_from(random_state: Seed) -> int:
    """A 64-bit key. A generator advances, as in scikit-learn; a seed gives the same key again."""
    if type(random_state) is int and random_state >= 0:
        return int(np.random.SeedSequence(random_state).generate_state(1, np.uint64)[0])
    if isinstance(random_state, np.random.BitGenerator):
        random_state = np.random.Generator(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**64, dtype=np.uint64))
    if random_state is None:  # NumPy's global state, so that `np.random.seed` has its effect
        return int(np.random.randint(2**64, dtype=np.uint64))  # noqa: NPY002
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**64, dtype=np.uint64))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        random_state = np.random.SeedSequence(int(random_state))
    if not isinstance(random_state, np.random.SeedSequence):
        raise ValueError(
            "random_state must be None, a non-negative integer, a RandomState, a Generator, a "
            f"BitGenerator or a SeedSequence; got {random_state!r}."
        )
    return int(random_state.generate_state(1, np.uint64)[0])
