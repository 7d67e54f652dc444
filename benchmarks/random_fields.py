"""Random fields, for tuning. Run it to see the error and the time on each."""

import argparse
import warnings

import numpy as np
from common import header, row, timed
from scipy import sparse
from scipy.spatial import cKDTree
from sklearn.gaussian_process.kernels import RBF, Matern

from orthantsk import OrthantProblem, SMCEstimator


def _limits(rng, sd):
    """One side or two, from lax to severe, in deviations."""
    level = rng.uniform(0, 3.2)
    if rng.random() < 0.35:
        return {"lower": -(0.7 + 0.8 * level) * sd, "upper": rng.uniform(1, 3.5) * sd}
    return {"upper": level * sd}


def _kernel_field(rng, d):
    n_features, nu = rng.choice([1, 2, 2, 2, 3]), rng.choice([0.5, 1.5, 2.5, np.inf])
    spacings = 10 ** rng.uniform(0.1, 1.2) * (4, 1, 0.6)[n_features - 1]
    length = spacings / d ** (1 / n_features)
    nugget = 10 ** rng.uniform(-3, 0) * (nu == np.inf or rng.random() < 0.7)
    kernel = RBF(length) if nu == np.inf else Matern(length, nu=nu)
    limits = _limits(rng, np.sqrt(1 + nugget))
    points = rng.random((d, n_features))
    name = f"Matern {nu} in {n_features}-D, range {spacings:.1f} spacings, nugget {nugget:.2g}"
    return name, OrthantProblem.from_kernel(kernel, points, **limits, nugget=nugget)


def _graph_field(rng, d):
    """A conditional autoregression on the graph of each point's nearest neighbours."""
    points, ridge = rng.random((d, 2)), 10 ** rng.uniform(-2, 0.3)
    near = cKDTree(points).query(points, 6)[1][:, 1:]
    links = sparse.csr_array((np.ones(near.size), near.ravel(), 5 * np.arange(d + 1)), (d, d))
    links = (links + links.T) / 2
    precision = sparse.diags_array(links.sum(axis=1) + ridge) - links
    column = sparse.linalg.spsolve(sparse.csc_matrix(precision), np.eye(d, 1)[:, 0])
    limits = _limits(rng, np.sqrt(column[0]))
    return f"Graph, ridge {ridge:.2g}", OrthantProblem.from_precision(precision, **limits)


def _factors(rng, d):
    rank, spread = rng.integers(2, 12), rng.uniform(0.1, 0.6)
    loadings = rng.normal(0, spread, (d, rank)) + np.eye(1, rank) * rng.uniform(0, 1)
    limits = _limits(rng, 1.3 * np.sqrt(1 + np.square(loadings).sum(axis=1)))
    return f"{rank} factors", OrthantProblem.from_factors(loadings, 1.0, **limits)


def draw(seed):
    """A description and a problem, with 1,000 to 6,000 coordinates."""
    rng = np.random.default_rng([seed, 14])
    family = [_kernel_field, _kernel_field, _graph_field, _kernel_field, _factors][seed % 5]
    return family(rng, int(10 ** rng.uniform(3, 3.8)))


def _box(rng, kind, points, cov):
    """Limits of some kind, from lax to severe."""
    d, sd, level = len(points), np.sqrt(cov[0, 0]), rng.uniform(0, 3.2)
    lower, upper = np.full(d, -np.inf), np.full(d, level * sd)
    if kind == "between":
        lower[:], upper[:] = -(0.7 + 0.8 * level) * sd, rng.uniform(1, 3.5) * sd
    elif kind == "signs":
        positive = np.linalg.cholesky(cov) @ rng.standard_normal(d) > 0
        lower, upper = np.where(positive, 0, -np.inf), np.where(positive, np.inf, 0)
    elif kind == "region":
        upper = np.where(points[:, 0] < rng.uniform(0.1, 0.6), upper - sd, np.inf)
    elif kind == "remote":
        upper += 3 * sd
    return {"lower": lower, "upper": upper, "df": rng.choice([None, None, None, 5])}


def kernel_and_matrix(seed, sizes, remote=False):
    """A kernel's problem and the same as a matrix. `remote` limits suit a complement."""
    rng = np.random.default_rng([seed, 16])
    d, n_features = int(10 ** rng.uniform(*np.log10(sizes))), rng.choice([1, 2, 2, 2, 3, 3, 5])
    nu = rng.choice([0.5, 1.5, 2.5, np.inf])
    spacings = 10 ** rng.uniform(0.1, 1) * {1: 4, 2: 1}.get(n_features, 0.6)
    kernel = Matern(spacings / d ** (1 / n_features), nu=nu)
    nugget = 10 ** rng.uniform(-3, 0) * (rng.random() < (0.9 if nu == np.inf else 0.7))
    points = rng.random((d, n_features))
    cov = kernel(points) + max(nugget, 1e-10) * np.eye(d)
    kind = "remote" if remote else rng.choice(["below", "below", "between", "signs", "region"])
    box, n_neighbors = _box(rng, kind, points, cov), rng.choice([10, 30, 30, 30, 60])
    own = OrthantProblem.from_kernel(kernel, points, **box, n_neighbors=n_neighbors, nugget=nugget)
    return own, OrthantProblem(cov, **box)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("Field", "d", "log P", "Std. error", "Reliable", "Time (s)")
    for seed in range(options.first_seed, options.first_seed + options.problems):
        name, problem = draw(seed)
        result, seconds = timed(SMCEstimator(random_state=seed).estimate, problem)
        row(name, problem.dim, result.log_prob, result.std_error, result.reliable, seconds)


if __name__ == "__main__":
    main()
