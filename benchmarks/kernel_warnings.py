"""How often the warnings of Vecchia's approximation miss, and how often they are false alarms.

Each result on a random kernel is compared with that on its matrix. It is off if they differ by
over 4 combined errors, or 6 in the worst entry of an array. It is fine if they differ by under 1.5
in root mean square, and is not off.
"""

import warnings

import numpy as np
from common import arguments, header, row
from random_fields import kernel_and_matrix
from sklearn.exceptions import ConvergenceWarning

from orthantsk import SMCEstimator, TruncatedMVTSampler


def probability(problem, seed):
    result = SMCEstimator(random_state=seed).estimate(problem)
    return result.log_prob, result.std_error


def complement(problem, seed):
    result = SMCEstimator(random_state=seed).estimate_complement(problem)
    return result.log_prob, result.std_error


def mean(problem, seed):
    sampler = TruncatedMVTSampler(random_state=seed).fit(problem)
    return sampler.mean_, sampler.mean_std_error_


def covariance(problem, seed):
    """Some of its rows, since the worst of all its entries would often pass 6 errors by chance."""
    sampler = TruncatedMVTSampler(random_state=seed).fit(problem)
    return sampler.covariance_[:4], sampler.covariance_std_error_[:4]


def gradient(problem, seed):
    result = SMCEstimator(random_state=seed).gradient(problem)
    values = np.append(result.mean, result.log_prob)
    return values, np.append(result.mean_std_error, result.std_error)


TASKS = {f.__name__: f for f in (probability, complement, mean, covariance, gradient)}


def trial(task, seed, sizes):
    """The differences in combined errors, and whether there was a warning. None if unreliable."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        own, matrix = kernel_and_matrix(seed, sizes, remote=task is complement)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (found, error), (right, right_error) = task(own, seed), task(matrix, seed + 1)
    if any(issubclass(one.category, ConvergenceWarning) for one in caught):
        return None
    gaps = np.abs(found - right) / (np.hypot(error, right_error) + 1e-12)
    return gaps, any("Vecchia" in str(one.message) for one in caught)


def main():
    options = arguments(__doc__, TASKS, problems=100, first_seed=0, least=220, most=900)
    seeds = range(options.first_seed, options.first_seed + options.problems)
    header("Result", "Problems", "Off", "Of those, unwarned", "Fine", "Of those, warned")
    for name in options.names:
        trials = [trial(TASKS[name], seed, (options.least, options.most)) for seed in seeds]
        gaps, warned = zip(*filter(None, trials))
        off = np.array([one.max() > (6 if one.ndim else 4) for one in gaps])
        fine = np.array([np.mean(one**2) < 1.5**2 for one in gaps]) & ~off
        warned = np.array(warned)
        row(name, len(gaps), off.sum(), (off & ~warned).sum(), fine.sum(), (fine & warned).sum())


if __name__ == "__main__":
    main()
