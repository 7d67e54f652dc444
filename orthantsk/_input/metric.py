"""Units for the axes in which a kernel's correlation depends on distance alone, as far as it can.

They are fitted to the kernel's values at some of the caller's own points, since it may not be
defined anywhere else.
"""

import numpy as np
import scipy

from orthantsk._input.kernels import Kernel
from orthantsk._typing import Array

_N_GROUPS = 12
_GROUP_SIZE = 24  # near points, all of whose pairs are used
# Fitted units replace the caller's only if they cut the squared misfit by this factor.
_CLEAR_GAIN = 0.5


def _pairs(kernel: Kernel, points: Array, extent: Array) -> tuple[Array, Array]:
    """Squared offsets (pairs, p) in units of `extent`, and log(-log |correlation|) of each pair."""
    anchors = points[np.random.default_rng(0).permutation(len(points))[:_N_GROUPS]]
    groups = scipy.spatial.cKDTree(points / extent).query(anchors / extent, _GROUP_SIZE)[1]
    first, second = np.triu_indices(_GROUP_SIZE, 1)
    squares, falls = [], []
    for group in groups:
        cov = kernel.between(points[group], points[group])
        sd = np.sqrt(cov.diagonal())
        rho = np.nan_to_num(np.abs(cov[first, second]) / sd[first] / sd[second])
        offsets = (points[group[first]] - points[group[second]]) / extent
        apart = offsets.any(axis=1)
        squares.append(offsets[apart] ** 2)
        falls.append(np.log(-np.log(np.clip(rho[apart], 1e-300, 1 - 1e-14))))
    return np.vstack(squares), np.concatenate(falls)


def isotropic(kernel: Kernel, points: Array) -> Array:
    """The points (d, p), in units that make the kernel as nearly isotropic as possible."""
    extent = np.ptp(points, axis=0)
    shifted, extent = points - points.min(axis=0), np.where(extent > 0, extent, extent.max() or 1)
    if points.shape[1] == 1 or len(points) < _GROUP_SIZE:
        return shifted / extent.max()
    squares, falls = _pairs(kernel, points, extent)
    if len(falls) < 4 * points.shape[1] or not np.ptp(falls):
        return shifted / extent.max()

    def misfit(log_weights: Array) -> Array:
        """The residuals of `falls` from a cubic in the log distance."""
        log_distance = np.log(squares @ np.exp(2 * log_weights) + 1e-300)
        basis = np.vander(log_distance - log_distance.mean(), 4)
        return falls - basis @ np.linalg.lstsq(basis, falls, rcond=None)[0]

    own = np.log(extent / extent.max())
    fit = scipy.optimize.least_squares(misfit, np.zeros(len(extent)), bounds=(-30, 30), max_nfev=30)
    is_better = 2 * fit.cost < _CLEAR_GAIN * np.square(misfit(own)).sum() - 1e-6
    return shifted / extent * np.exp(fit.x if is_better else own)
