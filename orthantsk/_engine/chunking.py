"""Cutting a batch into tasks."""

from orthantsk._engine.model.laws.interface import ScaleLaw
from orthantsk._engine.results.runs import BLOCK
from orthantsk._engine.settings import Settings

_CHUNK_NUMBERS = 2**16  # doubles in one task's matrices, so that they stay in cache
# Points in one task's runs, so that workers can share a batch and progress shows.
_CHUNK_POINTS = 2**22


def spans_of(n: int, step: int) -> list[range]:
    """Ranges of at most `step` positions that cover n."""
    return [range(start, min(start + step, n)) for start in range(0, n, step)]


def chunks(n: int, numbers_each: int, settings: Settings, law: ScaleLaw) -> list[range]:
    """Ranges that cover n problems of `numbers_each` doubles, each small enough for one task."""
    points = settings.n_particles * settings.n_repeats
    if law.is_mixture:  # each problem also holds a table of the scale, and its initial weights
        numbers_each += 256 + min(settings.n_particles, BLOCK) // 4
    step = max(min(_CHUNK_NUMBERS // numbers_each, _CHUNK_POINTS // points), 1)
    return spans_of(n, step)
