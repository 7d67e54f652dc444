from orthantsk._typing import Array, Poll

def log_probs(
    limits: tuple[Array, ...],
    corr: Array,
    scales: Array,
    complement: bool,
    misfit: float,
    poll: Poll,
) -> Array: ...
