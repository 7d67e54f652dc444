from typing import Any

def plain_log_prob(
    lower: Any, upper: Any, mean: Any, cov: Any, complement: bool
) -> float | None: ...
