"""SMC (section 4.2 and Algorithm 3 of the paper): the particle filter, with moves."""

from orthantsk._engine.methods.sequential.moves.block import block_length
from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.particle_filter import ParticleFilter
from orthantsk._engine.methods.sequential.paths.scale_move import move_scale

# These three were set by hand, on the problems of `benchmarks/`.
# A move costs the square of the coordinates it covers, at a tenth of the speed of the pass.
MAX_WINDOW = 256
# Good sites leave a move little to mend, so one short move is enough unless resampling is frequent.
_BRIEF_WINDOW = 32
_CALM_SPACING = 20  # steps between resamplings


class SMC(ParticleFilter):
    """After each resampling it moves the scale, and then the latest steps."""

    def begin_run(self) -> None:
        super().begin_run()
        self.mover = Mover(self.settings, self.rng, self.poll)

    def _one_move_will_do(self, row: int, n_steps: int) -> bool:
        calm = self.particles.n_renewals < 3 + n_steps / _CALM_SPACING
        guided = self.settings.tilt in ("auto", "ep") and self.plan.tilt[row] != "none"
        return calm and (guided or self.plan.mild) and not self.settings.n_moves

    def _window(self, n_steps: int, brief: bool) -> int:
        """How many of the latest steps a move covers."""
        if self.settings.move == "block":
            return block_length(self.settings, self.plan.size)
        if self.settings.n_moves:
            return n_steps
        return _BRIEF_WINDOW if brief else MAX_WINDOW

    def move(self, row: int, n_steps: int) -> tuple[float, int]:
        move_scale(self.paths, row, n_steps, self.rng)
        self.plan.scale.locate(row, self.particles)
        brief = self._one_move_will_do(row, n_steps)
        return self.paths.move(row, n_steps, self._window(n_steps, brief), self.mover, brief)
