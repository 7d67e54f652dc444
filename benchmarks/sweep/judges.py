"""By how many errors an answer misses a plain simulation."""

import numpy as np
from scipy.special import xlogy


def count_miss(count, n, log_prob, std_error):
    """By the binomial deviance, which holds for small counts too."""
    if not np.isfinite(std_error):
        return 0.0
    if log_prob == -np.inf or (log_prob < -600 and not count):
        return np.inf if count else 0.0
    # The least, over true values, of the two sides' squared misses.
    target = np.log(max(count, 0.5) / n)
    truths = np.linspace(log_prob, target, 400)
    inside, outside = n * np.exp(truths), np.maximum(-n * np.expm1(truths), 1e-300)
    deviance = 2 * (xlogy(count, count / inside) + xlogy(n - count, (n - count) / outside))
    return float(
        np.sqrt(max((deviance + ((truths - log_prob) / (std_error + 1e-100)) ** 2).min(), 0))
    )


def mean_miss(samples, value, std_error):
    """Of values (..., k) against the means of samples (k, hits).

    Skewed samples that fall short also understate their spread. Hall's (1992) transformation of the
    t statistic corrects for that, and makes a miss on the other side count for more.
    """
    n, mean = samples.shape[1], samples.mean(axis=1)
    error = np.hypot(samples.std(axis=1) / np.sqrt(n), std_error)
    skewness = ((samples - mean[:, None]) ** 3).mean(axis=1) / n**2 / error**3
    t = (mean - value) / error
    return float(np.max(np.abs(t + skewness * (2 * t**2 + 1) / 6 + skewness**2 * t**3 / 27)))
