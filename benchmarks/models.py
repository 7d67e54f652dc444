"""Random covariances with exact answers, for `families.py`. Each takes a generator and a recipe."""

from collections.abc import Callable
from typing import NamedTuple

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import numpy as np
from scipy import linalg, sparse
from sklearn.gaussian_process.kernels import Matern

from orthantsk import OrthantProblem, SMCEstimator

TILE = 24  # the side of the small torus that stands for a wide one


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


class Model(NamedTuple):
    """A covariance whose coordinates fall into kinds. Those of a kind share their limits."""

    text: str
    n_kinds: int
    answer: Callable  # of the kinds' lower and upper limits, df and `rough`
    problem: Callable  # of the kinds' lower and upper limits, and df


def _signs(rng, size):
    return rng.choice([-1, 1], size) if rng.random() < 0.3 else np.ones(size)


def _kinds(rng, d, n_kinds):
    """Each coordinate's kind, in order, with no kind left empty."""
    return np.sort(np.r_[np.arange(n_kinds), rng.integers(n_kinds, size=d - n_kinds)])


def _weaker(rng, rho, size):
    """Correlations of which one is rho, and the others lie between it and 0."""
    others = 1 - log_uniform(rng, 1 - rho, 1, size - 1)
    return rng.permutation(np.r_[rho, others])


def _loadings(rng, rho, size):
    strengths = np.full(size, rho) if rng.random() < 0.5 else _weaker(rng, rho, size)
    return np.sqrt(strengths) * _signs(rng, size)


def _factor_cov(loading):
    return np.outer(loading, loading) + np.diag(1 - loading**2)


def _dense(cov, kinds):
    return lambda lower, upper, df: OrthantProblem(cov(), lower[kinds], upper[kinds], df=df)


def factor(rng, recipe):
    # A Student's answer takes many normal ones, so it affords fewer distinct coordinates.
    n_kinds = min(recipe.size, 8 if recipe.df else 100)
    kinds = rng.permutation(_kinds(rng, recipe.size, n_kinds))
    loading = _loadings(rng, recipe.rho, n_kinds)[kinds]

    def answer(lower, upper, df, rough):
        return exact.one_factor(loading, lower[kinds], upper[kinds], df, rough)

    text = f"d {recipe.size}, loadings {loading.min():.4f} to {loading.max():.4f}"
    return Model(text, n_kinds, answer, _dense(lambda: _factor_cov(loading), kinds))


def blocks(rng, recipe):
    """One or two designs of block, each with two kinds of coordinate, and copies of them."""
    is_sparse = recipe.family == "sparse-factors"
    n_blocks = max(2, round(log_uniform(rng, 1, 12 if is_sparse else recipe.size / 2)))
    copies = np.bincount(_kinds(rng, n_blocks, rng.integers(1, 3)))
    sizes = np.maximum(2, recipe.size // n_blocks + rng.integers(0, 2, len(copies)))
    designs = [2 * i + _kinds(rng, size, 2) for i, size in enumerate(sizes)]
    loading = _loadings(rng, recipe.rho, 2 * len(designs))
    every_block = [kinds for kinds, n in zip(designs, copies) for _ in range(n)]

    def answer(lower, upper, df, rough):
        factors = [exact.Factor(loading[k], lower[k], upper[k], n) for k, n in zip(designs, copies)]
        return exact.blocks(factors, df, rough)

    def cov():
        return linalg.block_diag(*(_factor_cov(loading[kinds]) for kinds in every_block))

    kinds = np.concatenate(every_block)

    def rotated(lower, upper, df):
        """Every coordinate then loads on every factor."""
        table = linalg.block_diag(*(loading[block, None] for block in every_block))
        table = table @ np.linalg.qr(np.random.default_rng(0).standard_normal((n_blocks,) * 2))[0]
        noise = 1 - loading[kinds] ** 2
        return OrthantProblem.from_factors(table, noise, lower[kinds], upper[kinds], df=df)

    shapes = " and ".join(f"{n} of size {size}" for n, size in zip(copies, sizes))
    text = f"{shapes}, loadings {loading.min():.4f} to {loading.max():.4f}"
    return Model(text, len(loading), answer, rotated if is_sparse else _dense(cov, kinds))


def chain(rng, recipe):
    """A stationary AR(1) or a random walk. Unequal limits change at a few times."""
    d = recipe.size
    # Neighbours in a walk of d steps have a correlation of up to about 1 - 1 / 2d.
    if rng.random() < 0.5 and 0.1 < 2 * d * (1 - recipe.rho) < 10:
        coef, scale, text = 1.0, np.full(d, d**-0.5), f"d {d}, random walk"
    else:
        coef = recipe.rho * rng.choice([1, -1], p=[0.75, 0.25])
        scale = np.r_[1, np.full(d - 1, np.sqrt(1 - coef**2))]
        text = f"d {d}, AR(1) {coef:.4f}"
    n_kinds = 3
    changes = np.sort(rng.choice(np.arange(1, d), n_kinds - 1, replace=False))
    kinds = np.searchsorted(changes, np.arange(d), side="right")

    def answer(lower, upper, df, rough):
        return exact.chain(coef, scale, lower[kinds], upper[kinds], df, rough)

    def markov(lower, upper, df):
        return OrthantProblem.from_markov(coef, scale, lower[kinds], upper[kinds], df=df)

    def cov():
        if coef == 1:
            return np.minimum.outer(np.arange(1, d + 1), np.arange(1, d + 1)) / d
        return linalg.toeplitz(coef ** np.arange(d))

    def kernel(lower, upper, df):
        """Vecchia's approximation is exact, since it has the nearest neighbour on each side."""
        times = np.arange(1.0, d + 1)

        def function(s, t):
            return np.minimum(s, t.T) / d if coef == 1 else coef ** np.abs(s - t.T)

        return OrthantProblem.from_kernel(function, times, lower[kinds], upper[kinds], df=df)

    problem = {"markov": markov, "kernel-line": kernel}.get(recipe.family, _dense(cov, kinds))
    return Model(text, n_kinds, answer, problem)


def tree(rng, recipe):
    """A hierarchy with two kinds of leaf. Each inner level is latent or limited."""
    depth = 2 if recipe.size < 16 else rng.integers(2, 4)
    shares = rng.dirichlet(np.full(depth, 4.0))
    branching = np.maximum(2, np.round(recipe.size**shares)).astype(int)
    limited = rng.random(depth) < rng.choice([0, 0.5, 1])
    strengths = _weaker(rng, recipe.rho, depth)
    # Siblings are correlated through a latent parent by the square of their link to it.
    links = np.where(limited, strengths, np.sqrt(strengths))
    links = np.r_[0, links, links[-1]] * _signs(rng, depth + 2)
    copies = np.r_[1, branching[:-1], (branching[-1] + 1) // 2, branching[-1] // 2]
    observed = np.r_[limited, True, True]

    def answer(lower, upper, df, rough):
        lower, upper = np.where(observed, lower, -np.inf), np.where(observed, upper, np.inf)

        def node(kind, children=()):
            return exact.Node(links[kind], lower[kind], upper[kind], children, copies[kind])

        below = (node(depth), node(depth + 1))
        for kind in reversed(range(depth)):
            below = (node(kind, below),)
        return exact.tree(below[0], df, rough)

    kinds, parents = [0], [0]
    for kind in range(1, depth + 2):
        above = np.flatnonzero(np.array(kinds) == min(kind, depth) - 1)
        parents.extend(np.repeat(above, copies[kind]))
        kinds.extend([kind] * (len(above) * copies[kind]))
    kept = np.flatnonzero(observed[kinds])

    def cov():
        full = np.eye(len(kinds))
        for i in range(1, len(kinds)):
            full[i, :i] = full[:i, i] = links[kinds[i]] * full[parents[i], :i]
        return full[np.ix_(kept, kept)]

    def by_precision(lower, upper, df):
        """With the latent nodes as free coordinates, and all in a random order."""
        size, order = len(kinds), np.random.default_rng(0).permutation(len(kinds))
        slopes = sparse.csr_array((links[kinds], (np.arange(size), parents)), (size, size))
        steps = sparse.diags_array((1 - links[kinds] ** 2) ** -0.5) @ (sparse.eye(size) - slopes)
        precision = sparse.csr_array(steps.T @ steps)[order][:, order]
        limits = np.where(observed, [lower, upper], [[-np.inf], [np.inf]])[:, kinds][:, order]
        return OrthantProblem.from_precision(precision, *limits, df=df)

    levels = "/".join("limited" if x else "latent" for x in limited)
    text = (
        f"d {len(kept)}, {levels}, branching {'/'.join(map(str, branching))}, "
        f"links {'/'.join(f'{x:.4f}' for x in links[1:])}"
    )
    problem = by_precision if recipe.family == "sparse-tree" else _dense(cov, np.array(kinds)[kept])
    return Model(text, depth + 2, answer, problem)


def clusters(rng, recipe):
    """Replicates at points of a wide map, whose range is too short to link two of them."""
    size = int(rng.integers(2, 31))
    n_places, design = max(recipe.size // size, 2), _kinds(rng, size, 2)
    loading, kinds = np.abs(_loadings(rng, recipe.rho, 2)), np.tile(design, n_places)
    places = np.column_stack(np.divmod(np.arange(n_places), round(n_places**0.5)))
    points = np.repeat(places + rng.uniform(0, 0.5, places.shape), size, axis=0)

    def answer(lower, upper, df, rough):
        block = exact.Factor(loading[design], lower[design], upper[design], n_places)
        return exact.blocks([block], df, rough)

    def problem(lower, upper, df):
        limits, nugget = (np.array([lower, upper]) / loading)[:, kinds], loading[kinds] ** -2 - 1
        return OrthantProblem.from_kernel(Matern(0.02), points, *limits, df=df, nugget=nugget)

    text = f"{n_places} places with {size} replicates, loadings {loading[0]:.4f}, {loading[1]:.4f}"
    return Model(text, 2, answer, problem)


def torus(rng, recipe):
    """A wide lattice with a short range, whose ends are joined, and whose nodes are shuffled.

    No quadrature exists. But log P is proportional to the area, up to terms that fall as the
    correlation round the torus, so a long run on the dense matrix of a small one gives it.
    """
    side, ridge = round(recipe.size**0.5), max(0.3, 1 / recipe.rho - 1)

    def precision(n):
        ring = sparse.csr_array(linalg.circulant([2.0, -1, *[0] * (n - 3), -1]))
        return sparse.csr_array(sparse.kronsum(ring, ring) + ridge * sparse.eye_array(n * n))

    cov = np.linalg.inv(precision(TILE).toarray())
    sd, order, growth = np.sqrt(cov[0, 0]), rng.permutation(side**2), (side / TILE) ** 2

    def answer(lower, upper, df, rough):
        estimator = SMCEstimator(n_particles=64 if rough else 2**15, random_state=1)
        small = estimator._estimate_quietly(OrthantProblem(cov, sd * lower[0], sd * upper[0]))
        log_prob, error = growth * small.log_prob, growth * small.std_error
        log_complement = np.log(-np.expm1(log_prob))
        odds = np.exp(log_prob - log_complement)
        return exact.Exact(log_prob, log_complement, error * max(odds, 1))

    def problem(lower, upper, df):
        shuffled = precision(side)[order][:, order]
        return OrthantProblem.from_precision(shuffled, sd * lower[0], sd * upper[0])

    return Model(f"side {side}, ridge {ridge:.3g}", 1, answer, problem)
