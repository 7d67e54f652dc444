from typing import Any

from orthantsk._kernels.field import Field
from orthantsk._kernels.points import Points
from orthantsk._kernels.reverse import Adjoints
from orthantsk._typing import Array

TILE_SIZE: int

def particle_array(n_rows: int, n: int, item_size: int = 8) -> Array: ...

class Pass:
    n: int
    keep: bool
    key: int
    repeat: int
    n_renewals: int
    state: Array
    log_weight: Array
    scale: Array
    position: Array
    field: Field | None
    scale_sums: Array | None
    def __init__(
        self,
        plan: Any,
        n: int,
        keep: bool,
        adjoints: Adjoints | None = None,
        moved: bool = False,
        single: bool = False,
    ) -> None: ...
    def keep_history(self) -> tuple[Array, Array, Array, Array]: ...
    def run(
        self,
        keys: Array,
        points: Points,
        start: Array | None,
        threshold: float,
        watcher: Any,
        trace: Array | None = None,
        progress: Array | None = None,
        kept: Array | None = None,
    ) -> Array: ...
