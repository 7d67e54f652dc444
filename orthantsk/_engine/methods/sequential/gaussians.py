"""What the pass needs of a dense or a sparse Gaussian, and which of the two forms suits it."""

import numpy as np

from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.links import chain_links
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.stored import from_band
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.boxes import recognise
from orthantsk._kernels.dense import DenseConditioner
from orthantsk._kernels.ordering import explaining_orders
from orthantsk._kernels.solver import Conditioner
from orthantsk._typing import Array

# From this many steps, linear time outweighs any gain from reordering or moves; set by hand.
_LONG = 2000
_MEMORIES = 10  # a shorter chain must be this many correlation lengths long; set by hand
# Correlation lengths, from which random chains gain nothing as matrices, even with moves.
_AMPLE_MEMORIES = 50
_LEAST_NOISE = 1e-4  # in deviations: with less, a correlation matrix would round too much away
# Up to this size, random factor problems have several times less error as matrices, where the
# limits can be reordered. The noise is in deviations: with less, a matrix would be singular.
_FEW_NODES, _LEAST_FACTOR_NOISE = 100, 1e-6
# With more nodes, the search for the explaining order leaves the cache, and costs more than it
# gains.
_MOST_EXPLAINED = 256
# A node is nearly determined if its noise is under this share of its cavity's deviation; from 0.1
# to 0.3 it made little difference.
_DETERMINED = 0.15


def conditioner(gaussian: Gaussian) -> Conditioner:
    """The compiled form in which the solver of the sites takes it."""
    if isinstance(gaussian, Sparse):
        return gaussian.process.conditioner()
    return DenseConditioner(gaussian.matrices("A tilt"))


def numbers_per_particle(gaussian: Gaussian, n_limits: int, n_moved: int) -> int:
    """The doubles that a particle needs in a pass whose moves cover `n_moved` steps."""
    if isinstance(gaussian, Sparse):
        return int(gaussian.process.graph.slots(n_moved > 0).max()) + 2
    return 2 * n_limits + 6 * n_moved


def admits_sites(box: Box) -> bool:
    """Whether sites can be used: not if a chain can reach huge values between two-sided limits.

    Sites cannot follow it there, and would settle on the paths that happen to stay.
    """
    if not isinstance(box.gaussian, Sparse) or box.gaussian.is_field:
        return True
    held = box.gaussian.process.tilted(np.clip(box.width, 1e-3, 1e100) ** -2)
    return bool(held.marginal_variances().max() < 1e12)


def better_without_sites(gaussian: Gaussian, cavity_variance: Array) -> Array:
    """The nodes (n, d) of Vecchia's graph that their parents nearly determine.

    Their sites add little to their parents', and the incomplete tilt carries them back badly.
    """
    if not isinstance(gaussian, Sparse) or gaussian.process.closed:
        return np.zeros(cavity_variance.shape, dtype=bool)
    return gaussian.process.noise**2 < _DETERMINED**2 * cavity_variance


def informative_orders(box: Box, tau: Array) -> tuple[Array, Array] | None:
    """Orders (n, d) whose first nodes say most about the rest, and which problems (n,) have one."""
    if type(box.gaussian) is not Dense or box.size > _MOST_EXPLAINED:
        return None
    return explaining_orders(conditioner(box.gaussian), tau, box.width)


def _n_correlation_lengths(rho: Array) -> float:
    """A chain's length in correlation lengths, from the correlations of neighbours."""
    return float(-np.log(np.maximum(np.abs(rho), 0.1)).sum())


def _is_better_as_chain(rho: Array, needs_moves: bool) -> bool:
    """Whether to keep a chain with these lag-one correlations. A long memory needs reordering."""
    return len(rho) + 1 >= _LONG or (_n_correlation_lengths(rho) > _MEMORIES and not needs_moves)


def _as_chain(corr: Array, needs_moves: bool) -> tuple[Gaussian, Array] | None:
    """The chain with these correlations (1, d, d) and its units (1, d), if that serves better."""
    if corr.shape[1] < 3 or abs(corr[0, 2, 0] - corr[0, 1, 0] * corr[0, 2, 1]) > 1e-13:
        return None
    (rho,), unit, (misfit,) = recognise(corr, True)
    if misfit == np.inf or not _is_better_as_chain(rho[1:], needs_moves) or unit.min() < 4e-5:
        return None
    coef = np.append(0, rho[1:] * unit[0, :-1] / unit[0, 1:])
    return Sparse(from_band(np.column_stack([coef, np.ones(len(coef))]))), unit


def _is_better_as_matrix(gaussian: Sparse, needs_moves: bool) -> bool:
    graph = gaussian.process.graph
    if graph.kind == "factors":
        faintest = (gaussian.process.noise / gaussian.deviations()).min()
        return graph.size <= _FEW_NODES and faintest > _LEAST_FACTOR_NOISE
    links = chain_links(gaussian) if graph.size < _LONG and graph.coordinates is None else None
    if links is None or not links.noise.min() > _LEAST_NOISE:
        return False
    rho = links.link[0, 1:]
    is_short = _n_correlation_lengths(rho) <= _AMPLE_MEMORIES
    return is_short and not _is_better_as_chain(rho, needs_moves)


def _as_matrices(gaussian: Sparse, needs_moves: bool) -> tuple[Gaussian, Array] | None:
    """The dense Gaussian and its units (n, d), if that serves better.

    The problems of a batch share their Gaussian, so only the first is examined.
    """
    first = gaussian.process.take(np.zeros(1, dtype=np.intp))
    if not _is_better_as_matrix(Sparse(first), needs_moves):
        return None
    with_latents = Sparse(replace(first, graph=replace(first.graph, coordinates=None)))
    dense, unit = Dense(with_latents.matrices("A small problem")).standardised()
    rows = np.zeros(len(gaussian.process.noise), dtype=np.intp)
    return dense.take(rows), unit[rows]


def for_pass(box: Box, settings: Settings, alone: bool) -> tuple[Box, Array | None]:
    """The box in the form that suits the pass, and its new units (n, d) if that is another form.

    A chain may become its matrix and, if the problem is `alone`, a matrix its chain. So a problem
    does no worse for the way in which it was stated.
    """
    needs_moves = (settings.tilt is None and settings.move is not None) or box.law.is_mixture
    if isinstance(box.gaussian, Sparse):
        found = _as_matrices(box.gaussian, needs_moves)
    else:
        found = _as_chain(box.cov, needs_moves) if alone else None
    if found is None:
        return box, None
    gaussian, unit = found
    lower, upper, width = (x / unit for x in box.limits)
    return replace(box, gaussian=gaussian, lower=lower, upper=upper, width=width), unit
