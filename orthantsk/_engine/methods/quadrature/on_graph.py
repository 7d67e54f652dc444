"""What the quadratures share when they differentiate on the graph of a sparse box."""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods.quadrature.derivatives import ScaleNodes, scales_with_terms
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import Exact
from orthantsk._engine.model.laws.student import Student
from orthantsk._engine.model.laws.student_df import deviance, mean_deviance, score
from orthantsk._typing import Array, Poll

UNDERFLOWN = 1e-290  # a smaller derivative may have lost its digits
_LUMPED = 1e-6  # a node whose weight exceeds the others' by this share stands for a whole tail


class OverScales(NamedTuple):
    """The scales at which to differentiate n problems, and what follows from those alone."""

    nodes: ScaleNodes
    relative_error: Array
    """(n, 1): that of a derivative, as a share of the terms that it is the sum of."""
    df: Array
    """(2, n, 1): the derivative in a Student's degrees of freedom, and the size of its terms."""


def _in_df(law: Student, nodes: ScaleNodes, t: Array, terms: Array, log_prob: Array) -> Array:
    """The mean score of the scale given the box or, near P = 1, given its complement."""
    steps = np.exp(nodes.log_weights + log_prob[nodes.rows] - law.log_density(t))
    step = steps.min(initial=np.inf)
    # The rule's first node includes a geometric series of earlier ones, where the score is linear.
    t = t - np.where(steps > step * (1 + _LUMPED), steps - step, 0)
    signed = np.where(nodes.near_one[nodes.rows], -terms, terms) * score(law.df, t)
    sizes = terms * (mean_deviance(law.df) + deviance(t)) / 2
    return np.stack([np.bincount(nodes.rows, x, len(log_prob)) for x in (signed, sizes)])


def over_scales(form: Form, found: Exact, poll: Poll) -> OverScales:
    """For problems with these log probabilities."""
    nodes, t, terms = scales_with_terms(form, found, poll)
    df = np.zeros((2, len(found.error)))
    if isinstance(form.law, Student):
        df = _in_df(form.law, nodes, t, terms, found.log_prob)
    # Near P = 1 the derivatives are as small as the complement, and share its relative error.
    error = found.error / np.clip(-found.log_prob, UNDERFLOWN, 1)
    return OverScales(nodes, 10 * error[:, None] + 1e-8, df[:, :, None])
