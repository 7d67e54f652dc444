"""Moments from weighted particles or from draws, with errors from independent groups of them."""

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.chunking import spans_of
from orthantsk._engine.methods.sequential.particles import AT_ONCE, particles_of
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.box import Box
from orthantsk._engine.settings import DEFAULT_SMC
from orthantsk._typing import Array, Poll

# Quasi-random groups can all miss the far tail alike. So an error is at least this share of what
# the most extreme point adds to the moment. Both were set on random one-factor problems.
_EXTREME_SHARE = {1: 0.2, 2: 0.4}


class MomentSums:
    """Adds up one moment of n problems, a group at a time, in memory that does not grow."""

    def __init__(self, order: int) -> None:
        self.order, self.n_groups = order, 0

    def add(self, values: Array, weights: Array) -> None:
        """A group of values (n, d, m), which it overwrites, with their weights (n, m)."""
        total = weights.sum(axis=1)
        if not self.n_groups:  # sums about a point near the mean do not cancel
            self.centre = values @ weights[:, :, None] / total[:, None, None]
        values -= self.centre
        first = own = (values @ weights[:, :, None])[:, :, 0]
        if self.order == 2:
            own = (values * weights[:, None]) @ values.transpose(0, 2, 1)
        total = total.reshape(-1, *(1,) * self.order)
        if not self.n_groups:
            self.first, self.own = np.zeros(first.shape), np.zeros((3, *own.shape))
            self.total = np.zeros((2, *total.shape))
            self.second, self.squared_weights = np.zeros(first.shape), np.zeros(len(first))
            self.extreme = np.zeros(first.shape)
        self.first += first
        terms = np.abs(values) ** self.order * weights[:, None]
        np.maximum(self.extreme, terms.max(axis=2), out=self.extreme)
        self.second += (np.square(values, out=values) @ weights[:, :, None])[:, :, 0]
        self.squared_weights += np.einsum("nm,nm->n", weights, weights)
        self.total += [total, total**2]
        self.own[0] += own
        self.own[1] += own**2
        self.own[2] += own * total
        self.n_groups += 1

    def effective_size(self) -> Array:
        """(n,): the number of equally weighted points that these are worth."""
        return np.asarray(self.total[0].ravel() ** 2 / self.squared_weights)

    def _least_error(self, error: Array) -> Array:
        """A floor on the error: a few groups can agree by chance, as when all miss a rare event."""
        total = self.total[0]
        unit = np.sqrt(self.second / total.reshape(-1, 1))
        extreme = _EXTREME_SHARE[self.order] * self.extreme / total.reshape(-1, 1)
        if self.order == 2:
            unit = unit[:, :, None] * unit[:, None]
            extreme = np.sqrt(extreme[:, :, None] * extreme[:, None])
        known = (unit > 0) & (unit < np.inf)
        in_units = np.divide(error, unit, out=np.zeros(error.shape), where=known)
        typical = np.median(in_units.reshape(len(error), -1), axis=1)
        return np.maximum(extreme, np.where(known, unit, 0) * typical.reshape(total.shape) / 2)

    def result(self) -> tuple[Array, Array]:
        """The ratio estimate, and its error."""
        (own, own_squares, products), (total, total_squares) = self.own, self.total
        ratio = own / total
        scatter = np.maximum(own_squares - ratio * (2 * products - ratio * total_squares), 0)
        error = np.sqrt(scatter * self.n_groups / (self.n_groups - 1)) / total
        error = np.maximum(error, self._least_error(error))
        if self.order == 1:
            return self.centre[:, :, 0] + ratio, error + 1e-15 * np.abs(self.centre[:, :, 0])
        offset = self.first / total[:, 0]
        cov = ratio - offset[:, :, None] * offset[:, None]
        return (cov + cov.transpose(0, 2, 1)) / 2, error


def _from_plan(
    plan: Plan, order: int, keys: Array, m: int, poll: Poll
) -> tuple[Array, Array, Array]:
    sums, points = MomentSums(order), streams.points(True, plan.size + 1, 0, m)
    top = None
    for column in keys.T:
        poll()
        values, log_weight = particles_of(plan, column, points, m, poll)
        top = log_weight.max(axis=1, keepdims=True) if top is None else top
        sums.add(values, np.exp(log_weight - top))
    return *sums.result(), sums.effective_size() / (m * keys.shape[1])


def weighted_moments(
    box: Box, order: int, keys: Array, m: int, poll: Poll
) -> tuple[Array, Array, Array]:
    """For dense problems, from m quasi-random particles under each of `keys` (n, groups).

    The third result (n,) is the effective share of the particles, or NaN.
    """
    plan, step = plan_for(box, DEFAULT_SMC, poll), max(AT_ONCE // (m * box.size), 1)
    pieces = map(np.array, spans_of(len(box), step))
    found = [_from_plan(plan.take(rows), order, keys[rows], m, poll) for rows in pieces]
    value, error, share = map(np.concatenate, zip(*found))
    return value, error, share
