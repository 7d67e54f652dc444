from orthantsk._typing import Array

def log_probs(
    limits: tuple[Array, ...], corr: Array, scales: Array, complement: bool, misfit: float
) -> Array: ...
