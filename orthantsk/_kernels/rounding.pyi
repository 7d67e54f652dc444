from typing import Any

from orthantsk._typing import Array

def single_rounding(plan: Any, gains: Array, scale: Array) -> Array: ...
