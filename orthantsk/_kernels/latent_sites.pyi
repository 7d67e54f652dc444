from orthantsk._typing import Array, Poll

def propagate(
    loadings: Array, cov: Array, lower: Array, upper: Array, width: Array, poll: Poll
) -> tuple[Array, Array, Array]: ...
