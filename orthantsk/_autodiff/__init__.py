"""What the JAX and PyTorch wrappers share."""

from orthantsk._autodiff.arguments import Library, prepare, tensors_in
from orthantsk._autodiff.batch import batch_shape, n_own_axes
from orthantsk._autodiff.function import DIFFERENTIABLE, LogCdf

__all__ = [
    "DIFFERENTIABLE",
    "FIRST_ORDER_ONLY",
    "Library",
    "LogCdf",
    "batch_shape",
    "n_own_axes",
    "prepare",
    "tensors_in",
]

FIRST_ORDER_ONLY = (
    "orthantsk's functions have first derivatives only. For a Hessian, take differences of the "
    "gradient, or sum the outer products of the rows' gradients."
)
