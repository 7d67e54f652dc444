"""The terms of a log-likelihood, with their gradients."""

from dataclasses import dataclass

from orthantsk._typing import Array


@dataclass(frozen=True, kw_only=True)
class Terms:
    """For n units. The first three are (n,), and the rest are derivatives of `log_prob`."""

    log_prob: Array
    std_error: Array
    reliable: Array
    grad_shift: Array
    """(n, d): the derivative in a shift of both limits of a coordinate."""
    grad_upper: Array
    """(n, d)."""
    grad_cov: Array
    """(n, d, d)."""
