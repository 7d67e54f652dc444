"""Scattered points in a few compact regions."""

import numpy as np

from orthantsk._typing import Array


def regions(points: Array, most: int) -> list[Array]:
    """The rows of each. One of over `most` points is halved along its widest axis."""
    found, pending = [], [np.arange(len(points))]
    while pending:
        if len(rows := pending.pop()) <= most:
            found.append(rows)
            continue
        widest = points[rows].std(axis=0).argmax()
        pending += np.array_split(rows[points[rows, widest].argsort(kind="stable")], 2)
    return found
