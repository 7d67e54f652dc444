from orthantsk._typing import Array

class Adjoints:
    factor: Array
    mean: Array
    beta: Array
    upper: Array
    tau: Array
    moments: Array
    lost_digits: Array
    def __init__(
        self, n: int, d: int, n_particles: int, n_parts: int = 1, with_factor: bool = True
    ) -> None: ...
    def assign(self, parts: Array) -> None: ...
    def log_totals(self) -> Array: ...
