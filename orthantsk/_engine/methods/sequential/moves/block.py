"""The block move (section 4.3.5 of the paper): a Gibbs sweep of the latest coordinates alone."""

import math

from orthantsk._engine.settings import Settings


def block_length(settings: Settings, size: int) -> int:
    """How many coordinates it covers. By default a sweep costs about four steps of the pass."""
    return settings.block_size or max(2 * int(math.sqrt(size)), 10)
