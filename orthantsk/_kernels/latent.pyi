from orthantsk._kernels.points import Points
from orthantsk._typing import Array

class Blocks:
    def __init__(
        self, lower: Array, upper: Array, loadings: Array, factor: Array, tilt: Array
    ) -> None: ...
    def weigh(
        self,
        nodes: Array,
        log_weights: Array,
        points: Points,
        keys: Array,
        first_coordinate: int,
        derivatives: bool,
    ) -> Array: ...
