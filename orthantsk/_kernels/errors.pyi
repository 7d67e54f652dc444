from typing import Any

from orthantsk._typing import Array

FEW: float

def average(log_mean: Array, squares: Array, concentration: Array, n_points: float) -> Array: ...
def judge(
    mean: Array, bias_bound: Array, n_points: float, inherited: bool
) -> tuple[Array, Array]: ...
def wall_levels(plan: Any) -> Array: ...
def bias_bound(
    plan: Any, log_outside: Array, scale: Array, log_prob: Array, n_points: float
) -> Array: ...
