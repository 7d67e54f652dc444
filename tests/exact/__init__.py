"""Exact box probabilities by quadrature, which owe nothing to the library.

Each function returns an `Exact`, with both log P and log(1 - P) to relative accuracy. With `df`
the vector is a Student. With `rough=True` the answer is quick, and only good for aiming at a P.
"""

from .answer import Exact
from .chains import ar1, chain
from .factors import Factor, blocks, equicorrelated, one_factor, rotated
from .trees import Node, tree
from .trivariate import trivariate

__all__ = [
    "Exact",
    "Factor",
    "Node",
    "ar1",
    "blocks",
    "chain",
    "equicorrelated",
    "one_factor",
    "rotated",
    "tree",
    "trivariate",
]
