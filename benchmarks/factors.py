"""Two and three factors: accuracy on random families, time against d, and against `winning`.

The exact answers are for independent blocks of one factor each, with the factors rotated.
"""

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import numpy as np
from common import arguments, header, paired_times, row, timed
from scipy import stats

from orthantsk import AutoEstimator, OrthantProblem, QuadratureEstimator, SMCEstimator

try:
    from winning.fastmvn import mvn_cdf_fast
except ImportError:
    mvn_cdf_fast = None

N_PROBLEMS, N_ROWS = 40, 1000
AUTO, QUADRATURE = AutoEstimator(random_state=0), QuadratureEstimator()
SIMULATION = SMCEstimator(random_state=0)
# The most coordinates for each factor, the least noise variance, and the range of the upper limits.
FAMILIES = {
    "Everyday": (8, 0.4, (-0.5, 2)),
    "Faint noise": (8, 0.002, (-0.5, 2)),
    "Rare": (8, 0.1, (-12, -3)),
    "Near one": (8, 0.1, (4, 7)),
    "Large": (300, 0.4, (2, 4)),
}


def random_blocks(rng, q, most, least_noise, uppers):
    blocks = []
    for d in rng.integers(max(most // 4, 2), most + 1, q):
        noise, upper = least_noise ** rng.random(d), rng.uniform(*uppers, d)
        lower = np.where(rng.random(d) < 0.3, upper - np.abs(upper) - rng.uniform(3, 6, d), -np.inf)
        blocks.append(exact.Factor(np.sqrt(1 - noise) * rng.choice([-1, 1], d), lower, upper))
    return blocks


def accuracy():
    """Errors in log P, or near one in the log complement, where `AutoEstimator` integrates."""
    header(
        "Family", "Factors", "Integrated", "Worst error", "Median bound", "Worst error / bound",
        "Time / SMC's, if integrated", "If not",
    )  # fmt: skip
    for name, family in FAMILIES.items():
        for q in (2, 3):
            rng, errors, ratios = np.random.default_rng(0), [], ([], [])
            for _ in range(N_PROBLEMS):
                blocks = random_blocks(rng, q, *family)
                problem = OrthantProblem.from_factors(*exact.rotated(blocks, rng))
                truth = exact.blocks(blocks)
                task = "estimate_complement" if name == "Near one" else "estimate"
                truth = truth.log_complement if name == "Near one" else truth.log_prob
                found, seconds = timed(getattr(AUTO, task), problem)
                simulated = found.method != "factors"
                ratios[simulated].append(seconds / timed(getattr(SIMULATION, task), problem)[1])
                if not simulated:
                    errors.append((abs(found.log_prob - truth), found.std_error))
            error, bound = np.transpose(errors or [(np.nan, np.nan)])
            figures = error.max(), np.median(bound), (error / bound).max()
            times = (float(np.median(x)) if x else "" for x in ratios)
            row(name, q, f"{len(errors) / N_PROBLEMS:.0%}", *figures, *times)


def random_model(d, q, n_rows=None):
    """Loadings, noise, and upper limits that leave P of one size whatever d is."""
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(0, 0.5, (d, q)), rng.uniform(0.5, 1, d)
    levels = stats.norm.isf(2 / d) + 0.3 * rng.standard_normal((n_rows, d) if n_rows else d)
    return loadings, noise, levels * np.sqrt(noise + np.square(loadings).sum(axis=1))


def size():
    """Microseconds for each coordinate. Linear time keeps them level."""
    sizes = 10, 100, 1000, 10_000
    header("Factors", *(f"d = {d:,}" for d in sizes))
    for q in (2, 3):
        found = []
        for d in sizes:
            loadings, noise, upper = random_model(d, q)
            problem = OrthantProblem.from_factors(loadings, noise, upper=upper)
            rounds = 5 if d <= 100 else 1
            seconds = paired_times(lambda x=problem: QUADRATURE.estimate(x), rounds=rounds)[0]
            found.append(1e6 * seconds / d)
        row(q, *found)


def against_winning(d, q):
    loadings, noise, uppers = random_model(d, q, N_ROWS if d == 10 else N_ROWS // 50)

    def ours(upper=uppers[0]):
        return QUADRATURE.estimate(OrthantProblem.from_factors(loadings, noise, upper=upper))

    def theirs(upper=uppers[0]):
        return mvn_cdf_fast(upper=upper, V=loadings, D=noise)

    call, batch, peer = paired_times(ours, lambda: ours(uppers), theirs, rounds=5)
    found, each = ours(uppers[:20]), batch / len(uppers)
    gaps = np.abs(np.log([theirs(upper) for upper in uppers[:20]]) - found.log_prob)
    times = 1e6 * call, 1e6 * each, 1e6 * peer
    return *times, peer / call, peer / each, np.median(found.std_error), np.median(gaps)


def winning():
    if mvn_cdf_fast is None:
        print("\nwinning is not installed.")
        return
    header(
        "d", "Factors", "A call (µs)", "A row of a batch", "winning", "Speed-up of a call",
        "Of a row", "Our bound", "winning's error",
    )  # fmt: skip
    for d, q in ((10, 2), (100, 2), (10, 3), (100, 3)):
        row(d, q, *against_winning(d, q))


PARTS = {"accuracy": accuracy, "size": size, "winning": winning}

if __name__ == "__main__":
    for part in arguments(__doc__, PARTS).names:
        PARTS[part]()
