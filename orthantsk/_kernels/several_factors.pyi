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
    def log_probs(self, scales: Array, complement: bool, misfit: Array) -> Array: ...
    def derivatives(
        self,
        rows: Array,
        scales: Array,
        log_weights: Array,
        near_one: Array,
        in_loadings: bool = ...,
    ) -> Array: ...
