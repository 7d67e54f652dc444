"""The tail of the largest statistic at many levels, from its values at a few.

What is interpolated is the log of the number of independent statistics that would have the same
tail. That changes slowly, from p near 1 to the remotest tail.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from orthantsk._engine.results.answers import Answers, from_log_rate, to_log_rate
from orthantsk._engine.stacks import gathered, replace
from orthantsk._typing import Array

_N_NODES = 17
_NODES = chebyshev.chebpts2(_N_NODES)
_GOAL = 1e-9  # relative, in a tail
_MOST_LOG_RATE = 6.5  # where p has rounded to 1


def _log_rate(log_tail: Array) -> Array:
    return np.minimum(to_log_rate(log_tail), _MOST_LOG_RATE)


def _on_a_panel(
    at_nodes: Answers, plain_at_nodes: Array, places: Array, plain: Array
) -> Answers | None:
    """At `places` from -1 to 1, unless the polynomial is too far off."""
    series = chebyshev.chebfit(_NODES, _log_rate(at_nodes.log_prob) - plain_at_nodes, _N_NODES - 1)
    log_rate = chebyshev.chebval(places, series) + plain
    log_prob = from_log_rate(log_rate)
    gearing = np.exp(log_rate - np.exp(log_rate) - log_prob).max()
    error, own = 2 * np.abs(series[-2:]).sum() * gearing, 3 * at_nodes.std_error.max()
    if not error <= max(_GOAL, own):
        return None
    nearest = at_nodes.take(np.abs(places[:, None] - _NODES).argmin(axis=1))
    repeats = np.broadcast_to(log_prob[:, None], nearest.repeats.shape).copy()
    return replace(
        nearest, log_prob=log_prob, std_error=np.full(len(places), error + own), repeats=repeats
    )


def interpolated(
    tails_at: Callable[[Array], Answers], log_plain: Callable[[Array], Array], levels: Array
) -> Answers:
    """`tails_at` increasing `levels`, where `log_plain` gives the tail of a single statistic."""
    parts, panels, x = [], [np.arange(len(levels))], np.arcsinh(levels)
    while panels:
        own = panels.pop()
        if len(own) <= 2 * _N_NODES:
            parts.append((own, tails_at(levels[own])))
            continue
        middle, half = (x[own[-1]] + x[own[0]]) / 2, (x[own[-1]] - x[own[0]]) / 2
        nodes = np.sinh(middle + half * _NODES)
        plain_at_nodes, plain = (_log_rate(log_plain(some)) for some in (nodes, levels[own]))
        found = _on_a_panel(tails_at(nodes), plain_at_nodes, (x[own] - middle) / half, plain)
        if found is None:
            panels += np.split(own, [np.clip(np.searchsorted(x[own], middle), 1, len(own) - 1)])
        else:
            parts.append((own, found))
    return gathered(len(levels), parts)
