"""Structure that makes one problem cheaper: independent blocks, and the Markov property."""

from orthantsk._engine.problem.box import Box
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array


def independent_blocks(box: Box, nodes: Array) -> list[Array]:
    """Split some nodes of one problem into independent sets: (sets, size) for each size."""
    if not len(nodes):
        return []
    if box.law.n_uniforms:  # a shared scale ties all the nodes together
        return [box.gaussian.joint_set(nodes)[None]]
    return box.gaussian.independent_sets(nodes)


def for_pass(box: Box, settings: Settings, alone: bool) -> tuple[Box, Array | None]:
    """The box as a chain or as a matrix, whichever suits the pass, and its new units (n, d) if any.

    So a problem does no worse for being stated as a chain.
    """
    paper_moves = settings.tilt is None and settings.move is not None
    found = box.gaussian.for_pass(paper_moves or bool(box.law.n_uniforms), alone)
    if found is None:
        return box, None
    gaussian, unit = found
    lower, upper, width = (x / unit for x in box.limits)
    return replace(box, gaussian=gaussian, lower=lower, upper=upper, width=width), unit
