"""A Student of rank two, by polar coordinates: along each ray the region is one interval."""

import numpy as np


def plane(loadings, lower, upper, df, n_rays=100_000):
    """log P(lower < loadings @ Y < upper) for a standard bivariate Student Y, and the rays hit."""
    angles = 2 * np.pi * (np.arange(n_rays) + 0.5) / n_rays
    speeds = loadings @ np.array([np.cos(angles), np.sin(angles)])
    crossings = np.array([lower, upper])[:, :, None] / speeds
    enter = np.maximum(crossings.min(axis=0).max(axis=0), 0)
    leave = crossings.max(axis=0).min(axis=0)
    hit = leave > enter
    beyond = np.exp(-df / 2 * np.log1p(np.array([enter[hit], leave[hit]]) ** 2 / df))
    with np.errstate(divide="ignore"):
        return np.log((beyond[0] - beyond[1]).sum() / n_rays), hit.sum()
