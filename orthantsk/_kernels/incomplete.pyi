from orthantsk._kernels.solver import Conditioner
from orthantsk._typing import Array

def tilt(
    starts: Array, parents: Array, coef: Array, noise: Array, level: Array, tau: Array
) -> tuple[Array, Array]: ...
def sampled_variances(starts: Array, parents: Array, coef: Array, noise: Array) -> Array: ...

class IncompleteConditioner(Conditioner):
    def __init__(
        self, starts: Array, parents: Array, coef: Array, noise: Array, level: Array
    ) -> None: ...
