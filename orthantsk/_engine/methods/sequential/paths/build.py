"""The kind of paths that a plan's factor draws."""

from typing import cast

from orthantsk._engine.methods.sequential.paths.band import BandPaths
from orthantsk._engine.methods.sequential.paths.dense import DensePaths
from orthantsk._engine.methods.sequential.paths.field import FieldPaths
from orthantsk._engine.methods.sequential.paths.interface import Paths
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.model.gaussians.sparse.factor import SparseFactor
from orthantsk._kernels.sequential import Pass
from orthantsk._typing import Array


def paths_of(plan: Plan, state: Array, scale: Array, particles: Pass | None = None) -> Paths:
    """The `Paths` of the `particles` of a pass under way or, without those, of complete paths."""
    factor = plan.factor
    if not isinstance(factor, SparseFactor):
        return DensePaths(plan, state, scale, cast(DenseFactor, factor).matrix)
    if factor.forgets:
        sums, whole = (particles.scale_sums, particles.keep) if particles else (None, True)
        return BandPaths(plan, state, scale, factor.gaussian, sums, whole)
    on_field = particles.field if particles else None
    return FieldPaths(plan, state, scale, factor.gaussian, factor.prior, on_field)
