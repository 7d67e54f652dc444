"""The posterior of a single effect, corrected for the skewness that the sites leave out.

Given the effect, the coordinates that it acts on are taken as independent, each with its true
limits in place of its site (Cseke and Heskes, 2011). That is exact if nothing else links them.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from orthantsk._engine.methods.propagation.sites import Cavities, Propagated
from orthantsk._typing import Array

_N_NODES = 24


def corrected_moments(
    found: Propagated, owners: Array, covariances: Array, n_effects: int
) -> Array:
    """The mean and variance (2, n_effects) of effects that have 0 and 1 under the sites.

    Effect `owners[i]` acts on coordinate i, and has one of the `covariances` with it.
    """
    nodes, weights = hermegauss(_N_NODES)
    variance = np.maximum(found.posterior.variance - covariances**2, 0)
    log_weights = np.empty((_N_NODES, n_effects))
    for k, node in enumerate(nodes):
        cavities = Cavities.of(found.posterior.mean + node * covariances, variance, found.sites)
        terms = cavities.log_masses(found.limits, found.noise) - cavities.log_site_means(
            found.sites
        )
        log_weights[k] = np.log(weights[k]) + np.bincount(owners, terms, n_effects)
    shares = softmax(log_weights, axis=0)
    mean = nodes @ shares
    return np.array([mean, nodes**2 @ shares - mean**2])
