"""Whether the fits of dependent data are the exact maxima, and their intervals cover."""

import warnings
from collections import defaultdict
from functools import partial

import joblib
import numpy as np
from common import arguments, header, row, timed
from dependent_cases import awkward, crossed, spatial

from orthantsk import AutoEstimator

DESIGNS = {
    "Spatial lag, 500 units": partial(spatial, n=500),
    "Spatial error, 500 units": partial(spatial, n=500, kind="error"),
    "Crossed, 1,000 rows, 60 by 40 levels": partial(crossed, n=1000),
    "The same, ordered": partial(crossed, n=1000, cuts=(-1, 1)),
}
_STEP = 0.4  # standard errors, to each side of a maximum


def _covered(design, seed):
    case = design(np.random.default_rng(seed))
    low, high = case.fit().conf_int().T
    return (low < case.truth) & (case.truth < high)


def coverage(options):
    header("Model", "All intervals", "By parameter, the covariance's last")
    seeds, run = (
        range(options.first_seed, options.first_seed + options.fits),
        joblib.Parallel(options.jobs),
    )
    for name, design in DESIGNS.items():
        hits = run(joblib.delayed(_covered)(design, seed) for seed in seeds)
        row(name, f"{np.mean(hits):.1%}", ", ".join(f"{x:.1%}" for x in np.mean(hits, axis=0)))


def _dense(case, params):
    cov, lower, upper = case.box(params)
    return AutoEstimator(n_particles=4096, random_state=1).estimate(cov, lower=lower, upper=upper)


def _distance(case, model):
    """From the dense likelihood's maximum, in standard errors, or NaN on a boundary."""
    if np.isinf(model.std_errors_).any() or "boundary" in str(model.summary()):
        return np.nan
    # A step must leave a variance well above 0, and rho inside its range.
    room = np.where(np.char.startswith(model.param_names_, "log("), 0.5, np.inf)
    room = np.where(np.char.startswith(model.param_names_, "random_cov"), model.params_, room)
    if hasattr(model, "rho_"):
        room[-1] = 1 - abs(model.rho_)
    slopes = []
    for axis in np.linalg.cholesky(model.params_covariance_).T:
        step = _STEP * min(1, (room / np.maximum(np.abs(axis), 1e-300)).min())
        ahead, behind = (_dense(case, model.params_ + side * step * axis) for side in (1, -1))
        noise = np.hypot(ahead.std_error, behind.std_error)
        slopes.append(max(abs(ahead.log_prob - behind.log_prob) - 2 * noise, 0) / (2 * step))
    return np.linalg.norm(slopes)


def _judged(seed):
    """None if the data were refused, as where y is constant."""
    kind, case = awkward(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, seconds = timed(case.fit)
        except ValueError as error:
            return print(f"Seed {seed} ({kind}) was refused: {str(error)[:80]}")
    with warnings.catch_warnings(action="ignore"):
        dense = _dense(case, model.params_)
        error = np.hypot(dense.std_error, model.log_likelihood_error_) + 1e-6
        miss = abs(dense.log_prob - model.log_likelihood_) / error
        distance = np.nan if caught else _distance(case, model)
    if not caught and (not miss < 6 or distance > 0.3):
        print(f"Seed {seed} ({kind}): {miss:.1f} errors, {distance:.2f} from the maximum")
    return kind, bool(caught), miss, distance, seconds


def maxima(options):
    seeds = range(options.first_seed, options.first_seed + 3 * options.fits)
    groups = defaultdict(list)
    for kind, *found in filter(
        None, joblib.Parallel(options.jobs)(map(joblib.delayed(_judged), seeds))
    ):
        groups[kind].append(found)
    header("Model", "Fits", "Warned", "Worst miss", "Distance: median", "Worst", "Slowest (s)")
    for kind, found in groups.items():
        warned, misses, distances, seconds = np.transpose(found)
        apart = np.nanmedian(distances), np.nanmax(distances)
        row(
            kind,
            len(found),
            f"{warned.mean():.0%}",
            misses[warned == 0].max(),
            *apart,
            seconds.max(),
        )


if __name__ == "__main__":
    parts = {"maxima": maxima, "coverage": coverage}
    options = arguments(__doc__, parts, fits=200, first_seed=0, jobs=1)
    for part in options.names:
        parts[part](options)
