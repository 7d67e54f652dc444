"""What the JAX and PyTorch wrappers share."""

from orthantsk._autodiff.arguments import Library, prepare, tensors_in
from orthantsk._autodiff.batch import n_own_axes
from orthantsk._autodiff.function import (
    ArgmaxProba,
    CensoredLogPdf,
    ExpectedMaximum,
    Function,
    LogCdf,
)

__all__ = [
    "FIRST_ORDER_ONLY",
    "ArgmaxProba",
    "CensoredLogPdf",
    "ExpectedMaximum",
    "Function",
    "Library",
    "LogCdf",
    "n_own_axes",
    "prepare",
    "tensors_in",
]

FIRST_ORDER_ONLY = (
    "orthantsk's functions have first derivatives only. For a Hessian, take differences of the "
    "gradient, or sum the outer products of the rows' gradients."
)
