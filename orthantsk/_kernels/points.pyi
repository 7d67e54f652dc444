from orthantsk._typing import Array

SEQUENCE_BITS: int
N_COSETS: int

class Points:
    n_periodised: int
    halved: bool
    def __init__(
        self,
        first: int,
        directions: Array | None = None,
        generators: Array | None = None,
        n_periodised: int = 0,
        offsets: Array | None = None,
    ) -> None: ...
    def uniforms(self, keys: Array, coordinate: int, n: int) -> Array: ...

def normals(points: Points, key: int, n_coordinates: int, n: int) -> Array: ...
def coset_keys(keys: Array) -> Array: ...
def derive_keys(keys: Array, indices: Array) -> Array: ...
