from typing import Any

from orthantsk._typing import Array

def single_rounding(plan: Any, cond_sds: Array, scale: Array) -> Array: ...
