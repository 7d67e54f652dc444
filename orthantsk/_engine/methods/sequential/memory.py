"""The memory that the pass needs."""

from orthantsk._engine.methods.sequential.gaussians import numbers_per_particle
from orthantsk._engine.methods.sequential.smc import MAX_WINDOW
from orthantsk._engine.model.event import Event
from orthantsk._engine.settings import Settings
from orthantsk._kernels.sequential import TILE_SIZE
from orthantsk._runtime import memory
from orthantsk._runtime.workers import Workers


def require_room_for_particles(event: Event, settings: Settings, workers: Workers) -> None:
    """Raise MemoryError unless the particles and the summaries of their runs fit."""
    size, n_problems, n_moved = event.n_limits, event.n_problems, 0
    if settings.move is not None:
        n_moved = size if settings.n_moves else min(size, MAX_WINDOW)
    rows = numbers_per_particle(event.gaussian, size, n_moved)
    interacting = settings.n_particles if settings.ess_threshold else TILE_SIZE
    n_tasks = n_problems if event.batch_shape else settings.n_repeats
    memory.require(
        (rows + 16) * interacting * workers.n_at_once(n_tasks),
        f"n_particles={settings.n_particles} in {size} dimensions",
        "Use fewer particles and more repeats, set rtol, or use GHKEstimator, which needs no more "
        "memory for more particles.",
    )
    memory.require(
        settings.n_repeats * (2 * n_problems + (0 if event.batch_shape else 2 * size) + 8),
        f"n_repeats={settings.n_repeats} for {n_problems} problem(s)",
        "Use fewer repeats and more particles, or pass the batch in parts.",
    )
