from orthantsk._typing import Array

class Adjoints:
    factor: Array
    mean: Array
    beta: Array
    upper: Array
    tau: Array
    moments: Array
    def __init__(self, n: int, d: int, n_particles: int) -> None: ...
