"""Moments from weighted particles or from draws, with errors from independent groups of them."""

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.chunking import spans_of
from orthantsk._engine.problem.box import Box
from orthantsk._engine.proposal.plan import Plan
from orthantsk._engine.proposal.planning import plan_for
from orthantsk._engine.sampling.stack import AT_ONCE, particles_of
from orthantsk._engine.settings import DEFAULT_SMC
from orthantsk._typing import Array, Poll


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
        self.first += first
        self.total += [total, total**2]
        self.own[0] += own
        self.own[1] += own**2
        self.own[2] += own * total
        self.n_groups += 1

    def result(self) -> tuple[Array, Array]:
        """The ratio estimate, and its error."""
        (own, own_squares, products), (total, total_squares) = self.own, self.total
        ratio = own / total
        scatter = np.maximum(own_squares - ratio * (2 * products - ratio * total_squares), 0)
        error = np.sqrt(scatter * self.n_groups / (self.n_groups - 1)) / total
        if self.order == 1:
            return self.centre[:, :, 0] + ratio, error + 1e-15 * np.abs(self.centre[:, :, 0])
        offset = self.first / total[:, 0]
        cov = ratio - offset[:, :, None] * offset[:, None]
        return (cov + cov.transpose(0, 2, 1)) / 2, error


def _from_plan(
    plan: Plan, order: int, keys: Array, m: int, poll: Poll
) -> tuple[Array, Array, Array]:
    sums, points = MomentSums(order), streams.points(True, plan.size + 1, 0, m)
    top, total, squares = None, np.zeros(len(keys)), np.zeros(len(keys))
    for column in keys.T:
        poll()
        values, log_weight = particles_of(plan, column, points, m, poll)
        top = log_weight.max(axis=1, keepdims=True) if top is None else top
        weights = np.exp(log_weight - top)
        sums.add(values, weights)
        total += weights.sum(axis=1)
        squares += np.einsum("nm,nm->n", weights, weights)
    return *sums.result(), total**2 / squares / (m * keys.shape[1])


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
