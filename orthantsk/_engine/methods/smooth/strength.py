"""The share of EP's precisions that the sites keep, as a smooth function with its derivatives.

`sequential/proposal/strength.py` has the reasons, and defines `shared` and `cost`. This is its
formula with the corners rounded.
"""

from typing import NamedTuple

import numpy as np

from orthantsk._engine.methods.sequential.proposal.strength import Balance
from orthantsk._engine.methods.smooth import matching
from orthantsk._engine.methods.smooth.fixed_point import Posterior
from orthantsk._engine.methods.smooth.matching import KURTOSIS, SKEWNESS, TAU
from orthantsk._engine.stacks import times
from orthantsk._typing import Array

_LEAST_COST = 1e-8  # with less, the nodes are so nearly independent that any strength will do
_COMPLEX_STEP = 1e-30


class StrengthDerivatives(NamedTuple):
    sites: Array
    """In the outputs of `matching`."""
    cov: Array
    """In the prior's covariance, with the sites held fixed."""


def _formula(shared: Array, cost: Array) -> Array:
    """It takes complex numbers too, for their derivatives."""
    balance, cost = Balance(), cost + _LEAST_COST
    ratio = shared / cost
    ratio = (ratio + np.sqrt(ratio**2 + 1e-5)) / 2
    caution = balance.caution + balance.extra_caution / (balance.extra_fades_at + cost)
    floor = balance.floor * cost / (cost + balance.floor_rises_at)
    above = (1 + caution * ratio) ** -4
    return np.asarray((above + floor**4 * (1 - above)) ** 0.25)


class Strength:
    """Its `value` is (n,)."""

    def __init__(self, at: Posterior) -> None:
        self.at, self.variance = at, at.cov.diagonal(0, 1, 2)
        self.deviations = np.sqrt(self.variance[:, :, None] * self.variance[:, None])
        self.rho = at.cov / self.deviations * (1 - np.eye(at.box.size))
        # Each sum is of weight * vector[i] * vector[j] * rho[i, j] ** power.
        share = at.sites[TAU] * self.variance
        self.terms = (1, share, 2), (1 / 6, at.sites[SKEWNESS], 3), (1 / 18, at.sites[KURTOSIS], 4)
        self.rows = [w * times(self.rho**power, vector) for w, vector, power in self.terms]
        self.cost, third, fourth = (
            (row * term[1]).sum(axis=1) for row, term in zip(self.rows, self.terms)
        )
        self.shared = third + fourth
        self.value = np.nan_to_num(_formula(self.shared, self.cost))

    def derivatives(self) -> StrengthDerivatives:
        at, step = self.at, 1j * _COMPLEX_STEP
        in_shared = _formula(self.shared + step, self.cost).imag[:, None] / _COMPLEX_STEP
        in_cost = _formula(self.shared, self.cost + step).imag[:, None] / _COMPLEX_STEP
        in_sums = in_cost, in_shared, in_shared
        in_share, in_skewness, in_kurtosis = (2 * x * row for x, row in zip(in_sums, self.rows))
        in_rho = np.zeros_like(self.rho)
        for in_sum, (weight, vector, power) in zip(in_sums, self.terms):
            pairs = (in_sum * vector)[:, :, None] * vector[:, None]
            in_rho += weight * power * pairs * self.rho ** (power - 1)

        tau, identity = at.sites[TAU], np.eye(at.box.size)
        in_variance = in_share * tau - (in_rho * self.rho).sum(axis=2) / self.variance
        in_posterior = in_rho / self.deviations + in_variance[:, None] * identity
        sites = np.zeros((len(matching.OUTPUTS), *tau.shape))
        sites[TAU] = in_share * self.variance - (at.cov @ in_posterior * at.cov).sum(axis=2)
        sites[SKEWNESS], sites[KURTOSIS] = in_skewness, in_kurtosis
        carry = identity - tau[:, :, None] * at.cov
        return StrengthDerivatives(sites, carry @ in_posterior @ carry.swapaxes(1, 2))
