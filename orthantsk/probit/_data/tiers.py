"""Rankings as events. A tie means that the order of the tied items is not known.

`tiers` (n, J) counts each item's place from 0 for the best, and is equal for tied items.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, pairwise, permutations, product
from math import factorial, prod

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._data.events import ABSENT, beats

_MOST_ORDERS = 5040  # in one row: seven tied items
_MOST_IN_ALL = 10**6  # each has a proposal, of about a kilobyte


def tiers_of(ranks: Array) -> Array:
    order = np.argsort(ranks, axis=1)
    ordered = np.take_along_axis(ranks, order, axis=1)
    tiers = np.zeros(ranks.shape, dtype=np.int32)
    np.put_along_axis(
        tiers, order[:, 1:], (ordered[:, 1:] > ordered[:, :-1]).cumsum(axis=1), axis=1
    )
    return tiers


def _patterns(tiers: Array) -> Iterator[tuple[Array, Array, list[list[int]]]]:
    """For each pattern of ties: its rows, their items from the best down, each tier's places."""
    order = np.argsort(tiers, axis=1, kind="stable")
    patterns, labels = np.unique(np.sort(tiers, axis=1), axis=0, return_inverse=True)
    for label, pattern in enumerate(patterns):
        rows = np.flatnonzero(labels.ravel() == label)
        places = [np.flatnonzero(pattern == k).tolist() for k in range(pattern[-1] + 1)]
        yield rows, order[rows], places


def _events(order: Array, pairs: list) -> Array:
    places = np.array(pairs)
    return beats(order[:, places[..., 0]], order[:, places[..., 1]])


def certain_events(tiers: Array) -> Array:
    """Each item beats all those of the next tier: (n, at least J - 1, 4)."""
    found = [
        (rows, _events(order, [pair for k in pairwise(places) for pair in product(*k)]))
        for rows, order, places in _patterns(tiers)
        if len(places) > 1
    ]
    size = max((own.shape[1] for _, own in found), default=tiers.shape[1] - 1)
    events = np.tile(ABSENT, (len(tiers), size, 1))
    for rows, own in found:
        events[rows, : own.shape[1]] = own
    return events


def _disjoint_orders(places: list[list[int]]) -> list[list[tuple[int, int]]]:
    """Disjoint events whose union is the tied ranking, each as J - 1 pairs (better, worse).

    More than J - 1 differences of J utilities would have a singular covariance.
    """
    top, *middle, bottom = places
    if not middle and len(top) <= len(
        bottom
    ):  # one event for each item that may be the worst of the top tier
        return [
            [(a, worst) for a in top if a != worst] + [(worst, b) for b in bottom] for worst in top
        ]
    if not middle:
        return [
            [(a, best) for a in top] + [(best, b) for b in bottom if b != best] for best in bottom
        ]
    lines = (list(chain(*orders)) for orders in product(*map(permutations, middle)))
    return [
        [*product(top, line[:1]), *pairwise(line), *product(line[-1:], bottom)] for line in lines
    ]


def check_ties(tiers: Array) -> None:
    total = 0
    for rows, _, places in _patterns(tiers):
        n_orders = prod(factorial(len(tier)) for tier in places[1:-1])
        total += n_orders * len(rows) * (n_orders > 1)
        if n_orders > _MOST_ORDERS or total > _MOST_IN_ALL:
            raise ValueError(
                f"y[{rows[0]}] has ties that stand for {n_orders:,} orders. The limits are "
                f"{_MOST_ORDERS:,} in a row and {_MOST_IN_ALL:,} in all. Ties for the first or the "
                "last place are free, so merge tiers into those; or fit ratings with OrderedProbit."
            )


def orders(tiers: Array) -> Iterator[tuple[Array, Array]]:
    """Rows that have k disjoint orders, and the events of those: (rows, k, J - 1, 4)."""
    found = defaultdict(list)
    for rows, order, places in _patterns(tiers):
        if len(places) == 1:
            events = np.tile(ABSENT, (len(rows), 1, tiers.shape[1] - 1, 1))
        else:
            events = _events(order, _disjoint_orders(places))
        found[events.shape[1]].append((rows, events))
    for parts in found.values():
        rows, events = map(np.concatenate, zip(*parts))
        yield rows, events
