from orthantsk._typing import Array, Poll

FAINTEST_NOISE: float

class OneFactor:
    def __init__(
        self, limits: tuple[Array, ...], loading: Array, noise: Array, poll: Poll
    ) -> None: ...
    def log_probs(self, scales: Array, complement: bool, misfit: Array) -> Array: ...
    def derivatives(
        self,
        rows: Array,
        scales: Array,
        log_weights: Array,
        near_one: Array,
        in_loadings: bool = ...,
    ) -> Array: ...
