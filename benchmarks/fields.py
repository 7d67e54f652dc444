"""Kernels, sparse precisions and factors, in up to 100,000 dimensions.

Each row runs in a new process, from the raw input. Its memory is the rise in that process's peak.
"""

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import numpy as np
from common import arguments, header, in_new_process, row, timed
from scipy import sparse
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from orthantsk import OrthantProblem, TruncatedMVTSampler

LIMITS = {"below 2.5": {"upper": 2.5}, "above 0": {"lower": 0}}
# Long runs on the dense matrix of side 70.
REFERENCES = {"below 2.5": (-1.8425, 0.0035), "above 0": (-45.997, 0.019)}


def field(side, box, length=0.1, n_neighbors=30):
    """That of `datasets.make_spatial`. Without `n_neighbors` it is dense."""
    points = np.indices((side, side)).reshape(2, -1).T / side
    kernel = Matern(length, nu=1.5) + WhiteKernel(0.01)
    if n_neighbors is None:
        return OrthantProblem(kernel(points), **LIMITS[box])
    return OrthantProblem.from_kernel(kernel, points, **LIMITS[box], n_neighbors=n_neighbors)


def lattice(side, shuffled):
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    precision = sparse.csr_array(sparse.kronsum(line, line) + 0.1 * sparse.eye(side**2))
    order = np.random.default_rng(0).permutation(side**2) if shuffled else np.arange(side**2)
    return OrthantProblem.from_precision(precision[order][:, order], -2.02, 2.02)


def factors(rank, upper):
    loadings = np.random.default_rng(0).normal(0, 0.3, (100_000, rank)) + 0.5 * np.eye(1, rank)
    return OrthantProblem.from_factors(loadings, 1.0, upper=upper)


def equicorrelated(upper):
    return OrthantProblem.from_factors(np.full(100_000, 0.3**0.5), 0.7, upper=upper)


def job(make, args, options, estimates, n_draws):
    def work():
        fitted = TruncatedMVTSampler(random_state=0, **options).fit(make(*args))
        if n_draws:
            assert np.isfinite(fitted.sample(n_draws)).all()
        return fitted.estimate_ if estimates else None

    return timed(work)


def show(label, make, *args, estimates=True, n_draws=0, **options):
    """Prints a row. Returns the estimate, the time and the memory."""
    (result, seconds), rise, peak = in_new_process(job, make, args, options, estimates, n_draws)
    found = (f"{result.log_prob:.3f}", result.std_error) if estimates else ("", "")
    row(label, *found, seconds, rise / 1e6, peak / 1e6)
    return result, seconds, rise


def against_dense(ratios):
    for box, (value, error) in REFERENCES.items():
        dense, seconds, memory = show(f"Side 70, {box}, dense", field, 70, box, 0.1, None)
        own = show(f"Side 70, {box}, to the same error", field, 70, box, rtol=dense.std_error)
        allowed = 3 * np.hypot(own[0].std_error, error) + 0.03
        ratios[f"Side 70, {box}: distance from the reference, over that allowed"] = (
            abs(own[0].log_prob - value) / allowed
        )
        ratios[f"Side 70, {box}: time over dense"] = own[1] / seconds
        ratios[f"Side 70, {box}: memory over dense"] = own[2] / memory
        goal = 0.02 if box == "below 2.5" else 0.25
        wider = show(f"Side 128, {box}, `rtol={goal}`", field, 128, box, rtol=goal)
        ratios[f"Side 128, {box}: time over dense at side 70"] = wider[1] / seconds


def neighbours(ratios):
    for n in (10, 30, 60):
        show(f"Side 70, above 0, {n} neighbours", field, 70, "above 0", 0.1, n, rtol=0.02)


def largest(ratios):
    quarter = show("Side 158, below 2.5", field, 158, "below 2.5")[1]
    whole = show("Side 316, below 2.5", field, 316, "below 2.5")[1]
    ratios["Side 316 over side 158, in time"] = whole / quarter
    label = "Side 316, below 2.5, `n_particles=128, rtol=0.1`"
    lean = show(label, field, 316, "below 2.5", n_particles=128, rtol=0.1)[1]
    both = show(
        "The same, and 100 draws", field, 316, "below 2.5", n_particles=128, rtol=0.1, n_draws=100
    )[1]
    draws = show("Lattice 316, 100 draws", lattice, 316, False, estimates=False, n_draws=100)[1]
    ratios["Lattice draws over side 316 at `rtol=0.1`, in time"] = draws / lean
    ratios["The same, over that with its draws"] = draws / both


def short_range(ratios):
    show("Side 128, above 0, length 0.02", field, 128, "above 0", 0.02)


def lattices(ratios):
    ordered = show("Lattice 128, in rows", lattice, 128, False)[1]
    shuffled = show("Lattice 128, shuffled", lattice, 128, True)[1]
    ratios["Shuffled lattice over ordered, in time"] = shuffled / ordered
    show("Lattice 316, shuffled", lattice, 316, True)


def many_coordinates(ratios):
    for upper in (4.5, 3):
        show(f"100,000 on 5 factors, below {upper}", factors, 5, upper)
    result = show("100,000 on 1 factor, below 3", equicorrelated, 3)[0]
    truth = exact.equicorrelated(100_000, 0.3, upper=3).log_prob
    ratios["One factor: miss in standard errors"] = (result.log_prob - truth) / result.std_error


PARTS = {
    "dense": against_dense,
    "neighbours": neighbours,
    "largest": largest,
    "short": short_range,
    "lattices": lattices,
    "factors": many_coordinates,
}


def main():
    names, ratios = arguments(__doc__, PARTS).names, {}
    header("Case", "log P", "Std. error", "Time (s)", "Memory (MB)", "Process peak (MB)")
    for name in names:
        PARTS[name](ratios)
    header("Ratio", "Value")
    for label, value in ratios.items():
        row(label, float(value))


if __name__ == "__main__":
    main()
