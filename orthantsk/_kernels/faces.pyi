from orthantsk._typing import Array

LANES: int

class Faces:
    def __init__(self, corr: Array, lower: Array, upper: Array, pool: Array) -> None: ...
    def masses(
        self,
        rows: Array,
        held: Array,
        values: Array,
        starts: Array,
        n: int,
        scale: Array | None,
        along: Array | None = None,
        lines: Array | None = None,
    ) -> Array: ...

def chord_ends(
    tiles: Array, scale: Array, lower: Array, upper: Array, speeds: Array, own: Array
) -> Array: ...
