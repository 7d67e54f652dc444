from orthantsk._typing import Array, Poll

USABLE: float

class Conditioner:
    size: int

def solve(
    prior: Conditioner,
    limits: tuple[Array, Array, Array],
    scale: Array,
    start: tuple[Array, Array, Array, Array],
    minimax: bool,
    follows: bool,
    tolerance: float,
    poll: Poll,
) -> dict[str, Array]: ...
def corrected_log_probs(
    prior: Conditioner,
    limits: tuple[Array, Array, Array],
    scales: Array,
    tolerance: float,
    poll: Poll,
) -> Array: ...
def cavity_variances(prior: Conditioner, tau: Array) -> Array: ...
