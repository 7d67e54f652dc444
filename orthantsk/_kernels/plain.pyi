from typing import Any

from orthantsk._typing import Array

def plain_log_prob(
    lower: Any, upper: Any, mean: Any, cov: Any, complement: bool
) -> float | None: ...
def plain_box(
    lower: Any, upper: Any, mean: Any, cov: Any
) -> tuple[tuple[Array, Array, Array], Array, Array] | None: ...
def plain_factors(
    lower: Any, upper: Any, mean: Any, table: Array
) -> tuple[tuple[Array, Array, Array], Array, Array, Array] | None: ...
