"""SMC draws of a truncated Student against the textbook Gibbs chain, one coordinate at a time."""

import numpy as np
from _common import effort
from _references import conditional_ranks
from matplotlib import pyplot as plt
from scipy import stats
from scipy.special import log_ndtr, ndtri_exp

from orthantsk import TruncatedMVTSampler, datasets


def gibbs_chain(problem, x, n_sweeps, rng):
    precision, chain = np.linalg.inv(problem.cov), []
    for _ in range(n_sweeps):
        weight = rng.chisquare(problem.df + len(x)) / (problem.df + x @ precision @ x)
        for k, row in enumerate(precision):
            centre, sd = x[k] - row @ x / row[k], (weight * row[k]) ** -0.5
            tail = log_ndtr((centre - problem.lower[k]) / sd)
            x[k] = centre - sd * ndtri_exp(tail - rng.standard_exponential())
        chain.append(x.copy())
    return np.array(chain)


def autocorrelation(x, lags):
    return [np.corrcoef(x[: len(x) - lag], x[lag:])[0, 1] for lag in lags]


def smc_against_a_gibbs_chain():
    problem, n = datasets.make_cauchy(50, df=3), effort(20_000, 400)
    draws = TruncatedMVTSampler(method="smc", random_state=0).fit(problem).sample(n)
    chain = gibbs_chain(problem, draws[0].copy(), n, np.random.default_rng(0))
    worst = np.argmax([autocorrelation(column, [10]) for column in chain.T])
    figure, (trace, decay) = plt.subplots(1, 2, figsize=(9.2, 4), layout="constrained")
    for name, x in (("SMC", draws[:, worst]), ("Gibbs chain", chain[:, worst])):
        trace.plot(np.arange(n)[::10], x[::10] - problem.lower[worst], linewidth=0.6, label=name)
        decay.plot(autocorrelation(x, range(300)), label=name)
    trace.set(xlabel="Draw", ylabel=f"Distance of x{worst} from its limit", yscale="log")
    trace.locator_params(axis="x", nbins=4)
    decay.set(xlabel="Lag", ylabel="Autocorrelation")
    decay.legend()

    # Given the others, each coordinate is a truncated Student, in which its rank is uniform.
    ranks = conditional_ranks(draws, problem.cov, problem.lower, problem.upper, problem.df)
    assert (draws >= problem.lower).all()
    assert stats.kstest(ranks.ravel(), "uniform").statistic < 0.03
    return figure
