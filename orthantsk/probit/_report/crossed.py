"""Likelihoods, effects and predictions under several groupings.

It answers what a `GroupPredictor` does. The posteriors are those of expectation propagation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.tasks.likelihood import Propagated, SparsePosterior, corrected_moments
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import numerics
from orthantsk._typing import Array
from orthantsk.estimators.sampler import TruncatedMVTSampler
from orthantsk.probit._data.events import ABSENT, limits, normal_interval
from orthantsk.probit._data.groupings import check_same_kind, labels_by_grouping
from orthantsk.probit._data.relatedness import Relatedness
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.crossed import Crossed, Grouping
from orthantsk.probit._report.groups import NO_HISTORY, Asked, History, checked_history
from orthantsk.probit._report.predictor import Predictor
from orthantsk.problem import OrthantProblem

_TOLERANCE = 1e-7  # of the sites, so that a prediction does not depend on the other rows asked for

Levels = dict[Any, Array]
"""Each row's label, for each grouping."""


def _moments(
    found: Propagated[SparsePosterior],
    grouping: Grouping,
    latents: Array,
    own: slice,
    weights: Array,
) -> Array:
    """The mean and standard deviation (2, levels) of one effect: the `latents` times `weights`.

    `own` is the place of those latents among each row's.
    """
    posterior = found.posterior
    covariances = posterior.covariances(latents[:, :, None], latents[:, None, :])
    deviation = np.sqrt(np.maximum(weights @ covariances @ weights, 1e-300))
    with_rows = posterior.with_members[:, own] @ weights / deviation[grouping.codes]
    with numerics():
        shift, share = corrected_moments(found, grouping.codes, with_rows, len(latents))
    mean = posterior.latent_mean[latents] @ weights
    return np.array([mean + deviation * shift, deviation * np.sqrt(share)])


@dataclass(frozen=True, kw_only=True)
class CrossedPredictor:
    predictor: Predictor
    observed: Callable[[Any, Any], Sample]
    """Reads X and y as single rows."""
    fitted_rows: dict[str, Any] | None
    """The `X`, `events` and `levels` of the fit's sample."""
    names: dict[Any, list[str]]
    """Of each grouping's effects."""
    related: dict[Any, Relatedness]

    def _levels(self, groups: Any, n_rows: int) -> Levels:
        return labels_by_grouping(groups, list(self.names), n_rows)

    def _crossed(self, levels: Levels) -> Crossed:
        return Crossed(
            {
                name: Grouping.of(name, rows, self.related[name], len(self.names[name]))
                for name, rows in levels.items()
            }
        )

    def _propagated(self, sample: Sample, crossed: Crossed) -> Propagated[SparsePosterior]:
        with numerics():
            found = crossed.propagated(sample, self.predictor.model, None, _TOLERANCE)
        if not found.converged:
            warn("The posterior of the random effects did not converge.", ConvergenceWarning)
        return found

    def simulate(self, X: Array, groups: Any, time: Any, rng: np.random.Generator) -> Array:
        """Utilities with errors added. Without `groups`, each row has levels of its own."""
        model = self.predictor.model
        if groups is None:
            latents = rng.standard_normal((len(X), model.n_effects))
        else:
            crossed = self._crossed(self._levels(groups, len(X)))
            problem = OrthantProblem.from_precision(crossed.links.tocsr())
            latents = TruncatedMVTSampler().fit(problem).sample(1, rng)[0, crossed.pattern.members]
        effects = (model.effect_design(X) @ model.effect_root() * latents[:, None]).sum(axis=2)
        return np.asarray(model.means(X) + effects + rng.standard_normal((len(X), 1)))

    def log_likelihood(self, X: Any, y: Any, groups: Any, time: Any) -> Array:
        """Of all the rows as one unit or, if `groups` is None, of each row."""
        sample, predictor = self.observed(X, y), self.predictor
        if groups is None:
            return predictor.log_proba(sample)
        crossed = self._crossed(self._levels(groups, len(sample.X)))
        return predictor.whole_log_likelihood(crossed.problem(sample, predictor.model))

    def effects(
        self, sample: Sample, crossed: Crossed
    ) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """Their posterior means and standard deviations (levels, effects), by grouping."""
        found, model = self._propagated(sample, crossed), self.predictor.model
        roots = np.reshape(model.effect_units, (-1, 1)) * model.effect_root()
        means, deviations, first_effect, first_latent = {}, {}, 0, 0
        for name, grouping in crossed.groupings.items():
            own = slice(first_effect, first_effect + grouping.n_effects)
            latents = first_latent + np.arange(grouping.n_latents).reshape(-1, grouping.n_effects)
            moments = [_moments(found, grouping, latents, own, row) for row in roots[own, own]]
            means[name], deviations[name] = np.stack(moments, axis=-1)
            first_effect, first_latent = own.stop, first_latent + grouping.n_latents
        return means, deviations

    def posterior_effects(self, X: Any, y: Any, groups: Any, time: Any, return_std: bool) -> Any:
        sample = self.observed(X, y)
        means, deviations = self.effects(sample, self._crossed(self._levels(groups, len(sample.X))))
        return (means, deviations) if return_std else means

    def _past(self, history: History | None) -> tuple[Sample, Levels]:
        if history is not None:
            X, y, groups = checked_history(history)[:3]
            sample = self.observed(X, y)
            return sample, self._levels(groups, len(sample.X))
        if self.fitted_rows is None:
            raise ValueError(NO_HISTORY)
        X, events, levels = (self.fitted_rows[name] for name in ("X", "events", "levels"))
        return Sample(X=X, events=events, weights=np.ones(len(X))), levels

    def given_history(self, log_proba: Array, X: Array, events: Array, asked: Asked) -> Array:
        """The log probabilities (n, k) of k exhaustive `events` (n, k, 1, 4), given the history."""
        (past, known), model = self._past(asked.history), self.predictor.model
        levels = self._levels(asked.groups, len(X))
        for name, rows in levels.items():
            check_same_kind(f"groups[{name!r}]", known[name], rows)
        # The new rows join the history without an outcome, so new levels need no special case.
        blank = np.broadcast_to(ABSENT, (len(X), 1, 4))
        both = replace(past, X=np.vstack([past.X, X]), events=np.vstack([past.events, blank]))
        crossed = self._crossed({name: np.append(known[name], x) for name, x in levels.items()})
        posterior, new = self._propagated(both, crossed).posterior, slice(len(past.X), None)
        means = model.means(X) + posterior.mean[new, None]
        ends = np.array(limits(events[:, :, 0], means, model.thresholds))
        return log_softmax(
            normal_interval(*ends / np.sqrt(1 + posterior.variance[new, None]))[0], axis=1
        )
