"""How much of the EP sites' precision to use.

The full sites match the target's variances, but a Gaussian has lighter tails than a truncated one.
Where many constraints are skewed along a shared direction, the weights then grow without bound
there, and look calm in a short run. Expanding the log weight in Hermite polynomials measures both
sides of the trade from the sites alone, so no pilot run can be fooled:

    shared = sum over i != j of skew_i skew_j rho^3 / 6 + kurt_i kurt_j rho^4 / 18
    cost   = sum over i != j of share_i share_j rho^2

Here rho is the correlation under the sites and share_i = tau_i var_i. The variance of the weights
falls like `shared` (1 - strength) as the sites weaken, and rises like `cost` (1 - strength)^2.
"""

from typing import NamedTuple

import numpy as np

from orthantsk._typing import Array

# Both were set on `benchmarks/random_problems.py`.
LOG_RARE = -6.0  # above this log P a problem counts as moderate
_RAISED = 0.17, 0.3  # a moderate problem's strength in this range is raised to its upper end


class Balance(NamedTuple):
    """The constants of the formula for the strength.

    The expansion puts the optimum at 1 - 6 shared / cost. The formula agrees with that near 1, and
    stays sensible further from it.

    `cost` counts the directions that the sites shrink. With one or two, weak sites lose little and
    the tail is all that matters. With many, the loss compounds, so the sites keep some strength.

    The first constant comes from the expansion. The others were set by hand, on the problems of
    `benchmarks/`. `tools/refit_strength.py` fits all five to random problems.
    """

    caution: float = 6.0
    extra_caution: float = 15.0
    extra_fades_at: float = 0.7
    floor: float = 0.5
    floor_rises_at: float = 4.0

    def strength(self, shared: Array, cost: Array) -> Array:
        """A factor in [0, 1] for each problem's tau. It is 0 where the solver gave NaN."""
        caution = self.caution + self.extra_caution / (self.extra_fades_at + cost)
        floor = self.floor * cost / (cost + self.floor_rises_at)
        return np.fmax(np.maximum(1 / (1 + caution * shared / cost), floor), 0)

    def safe_strength(self, shared: Array, cost: Array, log_prob: Array) -> Array:
        """`strength`, raised a little where P is moderate, since the weights are bounded there."""
        strength = self.strength(shared, cost)
        strength[(strength > _RAISED[0]) & (strength < _RAISED[1]) & (log_prob > LOG_RARE)] = (
            _RAISED[1]
        )
        return strength


def on_a_field(strength: Array, cost: Array, slack: Array) -> Array:
    """A field's strength: higher where sites shrink many directions, unless EP needed much `slack`.

    Weak sites then cost a little in every region. The constants were set on
    `benchmarks/random_fields.py`.
    """
    many = np.nan_to_num(cost / (cost + 20))
    return strength + many * np.maximum(0.8 - slack - strength, 0)
