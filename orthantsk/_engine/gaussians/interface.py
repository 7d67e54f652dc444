"""What the engine may ask of a Gaussian, of its factor, and of the particles that a factor draws.

Each object is a stack of n problems with d nodes. Nothing outside `dense/` and `sparse/` should
need to know which of the two it holds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from orthantsk._engine.stacks import take_rows
from orthantsk._kernels.ordering import arrange
from orthantsk._kernels.solver import Conditioner
from orthantsk._typing import Array, Poll

if TYPE_CHECKING:
    from orthantsk._engine.gaussians.dense.gaussian import Dense
    from orthantsk._engine.moves.repeat import Mover
    from orthantsk._engine.problem.box import Box
    from orthantsk._engine.proposal.plan import Plan
    from orthantsk._kernels.sequential import Pass


class Links(NamedTuple):
    """Some `nodes`, divided by `unit`, as `link` times another variable plus their own `noise`.

    That variable is one factor, or the node before. The arrays are (n, nodes).
    """

    link: Array
    noise: Array
    misfit: Array
    """(n,): the largest error that this leaves in a correlation; infinite if it does not apply."""
    unit: Array
    nodes: slice


class Gaussian(ABC):
    """A stack of priors. The caller's coordinates are some of its nodes; the rest are latent."""

    has_matrices: ClassVar[bool] = False
    """Whether `dense` costs nothing."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of nodes, d."""

    @property
    def coordinates(self) -> Array | slice:
        """The node of each of the caller's coordinates."""
        return slice(None)

    @property
    def is_field(self) -> bool:
        """Whether it is sparse, and its steps read nodes from long ago."""
        return False

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """The problems at these positions, which may repeat."""

    @abstractmethod
    def n_numbers(self) -> int:
        """The doubles that hold one problem."""

    @abstractmethod
    def numbers_per_particle(self, n_limits: int, n_moved: int) -> int:
        """The doubles that a particle needs in a pass whose moves cover `n_moved` steps."""

    @abstractmethod
    def dense(self, purpose: str) -> Dense:
        """The law of the caller's coordinates as matrices. An error would name the `purpose`."""

    @abstractmethod
    def standardised(self) -> tuple[Self, Array]:
        """The law in the units that the engine works in, and those units (n, d), 0 if constant."""

    @abstractmethod
    def variances(self) -> Array:
        """(n, d), as the sites start from them: always finite."""

    @abstractmethod
    def deviations(self) -> Array:
        """(n, d), exactly. They may overflow."""

    def times(self, vectors: Array) -> Array:
        """Each covariance times its row of `vectors` (n, d)."""
        return np.einsum("nij,nj->ni", self.dense("A product").cov, vectors)

    @abstractmethod
    def conditioner(self) -> Conditioner:
        """What the solver of the sites needs of it."""

    @abstractmethod
    def factorise(self, box: Box, gibson: Array, poll: Poll, preset: Array | None = None) -> Factor:
        """Order the constraints of a normal box on this Gaussian, as far as it allows that.

        The problems marked in `gibson` (n,) want Gibson's order, and the rest `preset` (n, d).
        """

    @abstractmethod
    def relative_cond_sds(self, poll: Poll) -> Array:
        """(n, d): the share of each coordinate's deviation that the earlier steps leave it."""

    @abstractmethod
    def clusters(self, level: Array, poll: Poll) -> Clusters:
        """How the nodes leave a box together, whose walls (n, 2 d) are this many deviations off."""

    @abstractmethod
    def distances(self, centred: Array) -> tuple[Array, float, int]:
        """The parts of the first problem's log density at the points (k, coordinates).

        They are the squared distances (k,), infinite off the support, half the log determinant on
        the support, and the rank.
        """

    @abstractmethod
    def links(self, as_chain: bool) -> Links | None:
        """The law as a first-order Markov chain, or else under one factor."""

    def admits_sites(self, width: Array) -> bool:
        """Whether sites can guide a pass between limits of these widths (n, d)."""
        return True

    def redundant(self, variance: Array) -> Array:
        """Nodes (n, d) that are better off without sites, if the cavities have these variances."""
        return np.zeros(variance.shape, dtype=bool)

    def explaining_orders(self, tau: Array, width: Array) -> tuple[Array, Array] | None:
        """Orders (n, d) that put the most telling nodes first, and which problems (n,) have one."""
        return None

    def joint_set(self, nodes: Array) -> Array:
        """The nodes to keep, if only these have limits."""
        return np.arange(self.size)

    def independent_sets(self, nodes: Array) -> list[Array]:
        """Independent parts of the first problem that hold `nodes`: (sets, size) for each size."""
        return [self.joint_set(nodes)[None]]

    def for_pass(self, needs_moves: bool, alone: bool) -> tuple[Gaussian, Array] | None:
        """The same law in the form that suits the pass, with its units (n, d), if that is another.

        A chain may become its matrix and, if the problem is `alone`, a matrix its chain.
        """
        return None

    def given(self, pinned: Array, values: Array) -> tuple[Gaussian, Array] | None:
        """One problem whose `pinned` nodes (d,) have these values, in a form that needs no sites
        to hold them, if it has one: Z = that Gaussian + r times an offset (d,).
        """
        return None

    def implied_pins(self, pins: Array, values: Array) -> tuple[Array, bool]:
        """Which of the first problem's fixed nodes the others determine, and whether they agree."""
        return pins[:0], True


@dataclass(frozen=True, kw_only=True)
class Factor(ABC):
    """A Gaussian as a sequence of steps, each of which draws one standard normal.

    Step k of problem i is bounded by the constraints starts[i, k : k + 2], counted in `order`.
    """

    order: Array
    starts: Array
    n_noises: int = 0
    """How many of the first steps have no limits, and only shift the others by a little."""

    @property
    def is_field(self) -> bool:
        """As its Gaussian."""
        return False

    @property
    def forgets(self) -> bool:
        """Whether the steps to come read the recent ones alone, so that ancestry does no harm."""
        return False

    @property
    def size(self) -> int:
        return self.order.shape[1]

    @cached_property
    def regular(self) -> bool:
        """Whether every step has exactly one constraint."""
        has_all = self.starts.shape[1] > self.size
        return has_all and not np.count_nonzero(self.starts[:, -2] != self.size - 1)

    def n_steps(self, row: int = 0) -> int:
        return int(self.starts[row].searchsorted(self.size))

    def take(self, rows: Array) -> Self:
        """The problems at increasing, distinct positions."""
        return self if len(rows) == len(self.order) else take_rows(self, rows)

    def arrange(self, values: Array) -> Array:
        """Put the last axis of values (n, d) or (n, k, d) in the order of the steps."""
        return self.arrange_each((values,))[0]

    def arrange_each(self, arrays: tuple[Array, ...]) -> list[Array]:
        return arrange(arrays, self.order)

    def restore(self, values: Array) -> Array:
        """Undo `arrange` on values (n, d)."""
        restored = np.empty(values.shape, values.dtype)
        restored[np.arange(len(values))[:, None], self.order] = values
        return restored

    def leading(self) -> Array:
        """Which constraints (n, d) come first in their step."""
        if self.regular:
            return np.ones(self.order.shape, dtype=bool)
        mask = np.zeros((len(self.order), self.size + 1), dtype=bool)
        np.put_along_axis(mask, self.starts, True, axis=1)
        return mask[:, :-1]

    def staircase(self) -> Array | None:
        """If some problem is singular, the constraints' slopes (n, d, steps) in the normals."""
        return None

    @abstractmethod
    def n_terms(self) -> int:
        """The most normals or nodes that one constraint is a sum of."""

    @abstractmethod
    def cond_sds(self) -> Array:
        """(n, d): each step's conditional deviation, and 1 for its constraints after the first."""

    @abstractmethod
    def variances(self) -> Array:
        """(n, d), in the order of the steps, like all that follows."""

    @abstractmethod
    def tilted(self, tau: Array) -> Self:
        """The factor once the precision has grown by diag(tau), for tau (n, d)."""

    @abstractmethod
    def shift(self, beta: Array, mean: Array) -> tuple[Array, Array]:
        """cov @ beta and beta @ cov @ beta, for beta (n, 2, d). `mean` is a solver's cov @ beta."""

    @abstractmethod
    def paths(self, plan: Plan, state: Array, scale: Array, particles: Pass | None = None) -> Paths:
        """On a plan with this factor: those of a pass that is under way, or else whole ones."""


class Rescaling(NamedTuple):
    """What multiplying each particle's r and Z by a factor rho (m,) would do."""

    sums: Array
    """(2, m). The log density of the draws so far is a constant plus sums @ (rho, rho ** 2)."""
    apply: Callable[[Array], None]
    """Multiplies Z by rho."""


class Paths(ABC):
    """The m particles of one run, as columns of `state`, with their scales r (m,).

    `row` is the run's problem in the plan, and `n_steps` the steps taken so far. The methods
    without them are for whole paths of a single problem.
    """

    def __init__(self, plan: Plan, state: Array, scale: Array) -> None:
        self.plan, self.state, self.scale = plan, state, scale

    def take(self, columns: Array) -> Paths:
        state = np.ascontiguousarray(self.state[: self.plan.factor.n_steps(), columns])
        return self.plan.factor.paths(self.plan, state, self.scale[columns])

    def values(self, out: Array | None = None) -> Array:
        """The particles as rows (m, d), in the order and units of the box."""
        plan, back = self.plan, self.plan.factor.order[0].argsort()
        values = np.empty((len(self.scale), plan.size)) if out is None else out
        self._write_centred(back, values)
        plan.scale.to_values(values, plan.mean[0][:, back], self.scale)
        return values

    @abstractmethod
    def _write_centred(self, back: Array, out: Array) -> None:
        """Z less the plan's mean, with the steps in the order `back`."""

    @abstractmethod
    def inherit(self, n_steps: int, weights: Array, ancestors: Array, old_scale: Array) -> None:
        """Give each particle the past of its ancestor. The scales have been passed on already."""

    def begin_run(self) -> None:  # noqa: B027
        """Called at the first resampling of each run."""

    def rescaling(self, row: int, n_steps: int) -> Rescaling | None:
        """For the move on r, if these paths have one."""
        return None

    @abstractmethod
    def move(
        self, row: int, n_steps: int, window: int, mover: Mover, once: bool = False
    ) -> tuple[float, int]:
        """Move the latest `window` steps. Returns the acceptance rate and the number of moves."""

    @abstractmethod
    def finish(self, rng: np.random.Generator, poll: Poll) -> None:
        """Make whole paths of a run that resampled."""

    @abstractmethod
    def refresh(self, prior: Gaussian, mover: Mover) -> None:
        """Move every node of every particle, and its scale, under the final truncated law."""


@dataclass(frozen=True, kw_only=True)
class Lines:
    """What the union sampler's kernel needs of a Gaussian, with its nodes in `order` (n, d)."""

    order: Array

    @property
    def variance_error(self) -> float:
        """About how far the nodes' variances may be from 1."""
        return 0.0

    def take(self, rows: Array) -> Self:
        return take_rows(self, rows)


@dataclass(frozen=True, kw_only=True)
class Clusters(ABC):
    """A guide to how the nodes leave a box together."""

    size: Array
    """(n, d): how many nodes are outside, on average, when this one is."""

    def take(self, rows: Array) -> Self:
        return self if len(rows) == len(self.size) else take_rows(self, rows)

    @abstractmethod
    def lines(self, poll: Poll) -> Lines:
        """Prepare the draws, in units of the deviations."""
