from orthantsk._typing import Array

SEQUENCE_BITS: int

class Points:
    n_periodised: int
    def __init__(
        self,
        first: int,
        directions: Array | None = None,
        generator: Array | None = None,
        n_periodised: int = 0,
    ) -> None: ...
    def uniforms(self, keys: Array, coordinate: int, n: int) -> Array: ...

def derive_keys(keys: Array, indices: Array) -> Array: ...
