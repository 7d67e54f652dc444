from orthantsk._typing import Array, Poll

class SeveralFactors:
    def __init__(
        self,
        limits: tuple[Array, ...],
        loadings: Array,
        noise: Array,
        most_nodes: float,
        near_one: float,
        poll: Poll,
    ) -> None: ...
    def forecasts(self, scales: Array) -> Array: ...
    def log_probs(self, scales: Array, complement: bool) -> Array: ...

def with_unit_variances(
    limits: tuple[Array, ...], coef: Array, noise: Array, q: int
) -> tuple[Array, Array]: ...
