"""Derivatives as means over the factors, in which a narrow interval does not cancel."""

from collections.abc import Callable

import numpy as np

from orthantsk._engine.methods.quadrature.derivatives import error_on_a_grid, scale_nodes
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.results.derivatives import COV, LOWER, UPPER
from orthantsk._typing import Array, Poll


def means_over_factors(
    kernel: Callable[[Array, Array, Array, Array], Array], form: Form, noise: Array, poll: Poll
) -> tuple[Array, Array]:
    """The tables from a kernel's `derivatives`, and their errors."""
    found = integrate(form, False, poll)
    table = kernel(*scale_nodes(form, found, poll))
    # The terms of a mean can cancel, and are about as large as the faces.
    sizes, faces = np.abs(table), np.minimum(table[:, UPPER] - table[:, LOWER], 1e3)
    sizes[:, COV] += (faces / np.maximum(noise, 1e-5))[:, None] * np.eye(noise.shape[1])
    return table, error_on_a_grid(sizes, found)
