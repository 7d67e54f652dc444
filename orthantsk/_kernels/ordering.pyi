from orthantsk._kernels.solver import Conditioner
from orthantsk._typing import Array, Poll

def order_matrices(
    cov: Array, limits: tuple[Array, ...], preset: Array, reorder: Array, poll: Poll
) -> tuple[Array, Array, Array]: ...
def order_roots(
    roots: Array,
    limits: tuple[Array, ...],
    preset: Array,
    reorder: Array,
    poll: Poll,
    ignored: Array | None = None,
) -> tuple[Array, Array, Array]: ...
def explaining_orders(prior: Conditioner, tau: Array, width: Array) -> tuple[Array, Array]: ...
def arrange(arrays: tuple[Array, ...], order: Array) -> list[Array]: ...
