"""From the engine's results to the public record, and to warnings that say what to change."""

from typing import Any

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import MAX_NOISE
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import PROPAGATION, Settings
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._runtime.caller import warn, warn_of_convergence
from orthantsk._typing import Array
from orthantsk.estimate import Estimate, Gradient, _plain

_DIAGNOSTICS = ("ess", "resampling_steps", "acceptance_rates", "n_moves")


def _diagnostics(runs: Runs | None) -> dict[str, Any]:
    if runs is None or runs.trace is None:
        return {}
    if not runs.renewals:
        counts, rates = ((np.zeros(0, kind),) * len(runs.trace) for kind in (np.int64, float))
        return dict(zip(_DIAGNOSTICS, (runs.trace, counts, rates, counts)))
    table = np.array(runs.renewals, dtype=float).reshape(-1, 4)
    repeats = np.split(table, np.searchsorted(table[:, 0], np.arange(1, len(runs.trace))))
    return {
        "ess": runs.trace,
        "resampling_steps": tuple(rows[:, 1].astype(np.int64) - 1 for rows in repeats),
        "acceptance_rates": tuple(rows[:, 2].copy() for rows in repeats),
        "n_moves": tuple(rows[:, 3].astype(np.int64) for rows in repeats),
    }


def to_estimate(answers: Answers, shape: tuple[int, ...], diagnostics: dict[str, Any]) -> Estimate:
    arrays = {
        "log_prob": answers.log_prob,
        "std_error": answers.std_error,
        "reliable": answers.verdict == Verdict.SOUND,
        "n_points": answers.n_points,
        "effective_size": answers.effective_size,
        "method": answers.method,
        "reason": answers.reason,
        "tilt": answers.tilt,
        "log_upper_bound": answers.log_bound,
    }
    fields = {name: x.reshape(shape) if shape else x.item() for name, x in arrays.items()}
    return Estimate(**fields, repeats=answers.repeats.reshape(*shape, -1), **diagnostics)


def report(results: list[tuple[Answers, Runs | None]], shape: tuple[int, ...] | None) -> Estimate:
    """The record for one problem or batch of this shape or, without a shape, for a list."""
    answers = Answers.stack([part for part, _ in results])
    if shape is not None:
        return to_estimate(answers, shape, _diagnostics(results[0][1]))
    each = [_diagnostics(runs) for part, runs in results for _ in part.log_prob]
    columns = {name: np.empty(len(each), dtype=object) for name in _DIAGNOSTICS}
    for name, column in columns.items():
        for position, found in enumerate(each):
            column[position] = found.get(name)
    return to_estimate(answers, (len(each),), columns)


def to_gradient(found: Differentiated, shape: tuple[int, ...]) -> Gradient:
    """The record for one problem, or a batch of this shape."""
    answers = found.answers
    reliable = (answers.verdict == Verdict.SOUND) & (found.noise <= MAX_NOISE)
    arrays = {"log_prob": answers.log_prob, "std_error": answers.std_error, "reliable": reliable}
    arrays |= found.derivatives
    shaped = {name: _plain(x.reshape(shape + x.shape[1:])) for name, x in arrays.items()}
    names = [name for name in found.derivatives if not name.endswith("_std_error")]
    return Gradient(
        **{name: x for name, x in shaped.items() if name in Gradient.__dataclass_fields__},
        derivatives={name: shaped[name] for name in names},
        std_errors={name: shaped[f"{name}_std_error"] for name in names},
    )


def _unresolved(error: float, settings: Settings) -> str:
    if settings.policy == PROPAGATION:
        return f"expectation propagation may be off by {error:.2g} here. Use AutoEstimator."
    if settings.rtol is not None and settings.rtol < error <= tuning.FACES_ENOUGH:
        return f"the quadrature's error is {error:.2g}, above rtol={settings.rtol}. Raise rtol."
    return (
        f"the quadrature could not resolve it, and its error is {error:.2g}. If cov is nearly "
        "singular, add a little to its diagonal, or state its structure with "
        "OrthantProblem.from_factors or from_markov. Otherwise use SMCEstimator."
    )


def _capped(error: float, rtol: float | None, max_points: int) -> str:
    return (
        f"std_error is {error:.2g} at the cap of max_points={max_points}, above rtol={rtol}. "
        "Raise max_points or rtol."
    )


def warn_of_cap(error: float, rtol: float, max_points: int) -> None:
    message = f"The frozen estimator misses its rtol: {_capped(error, rtol, max_points)}"
    warn_of_convergence(message)


def warn_if_unreliable(answers: Answers, settings: Settings) -> None:
    if not np.count_nonzero(answers.verdict):
        return
    row = int(answers.verdict.argmax())
    verdict, error = answers.verdict[row], answers.std_error[row]
    remedy = "Increase n_particles."
    if settings.tilt != "auto" or settings.move is None:
        remedy = 'Use SMCEstimator with tilt="auto", or increase n_particles.'
    if settings.smooth:
        remedy = "Freeze an AutoEstimator on this problem, or increase n_particles."
    # The pass errs towards too small a probability, and so towards too large a complement.
    lean, truth = ("high", "below") if settings.complement else ("low", "above")
    cause = {
        Verdict.CAPPED: _capped(error, settings.rtol, settings.max_points),
        Verdict.SCATTERED: f"the repeats disagree (std_error {error:.2g}), so the true value may "
        f"lie well {truth} the interval. {remedy}",
        Verdict.COLLAPSED: f"the weights collapsed onto about {answers.effective_size[row]:.0f} of "
        f"{answers.n_points[row]} particles, so log_prob is probably too {lean}. {remedy}",
        Verdict.EXTINCT: "no particle reached the region, though it need not be empty. If cov is "
        f"singular only to rounding, add jitter: a small multiple of the identity. {remedy}",
        Verdict.UNRESOLVED: _unresolved(error, settings),
        Verdict.ROUGH: "its look-ahead did not converge, so it is within its error but may not be "
        "smooth here. Use freeze, which keeps one look-ahead.",
        Verdict.MOVED: "the problem is too far from the one that this estimator was frozen for, so "
        f"its error may exceed the stated {error:.2g}. Call freeze again, on this problem.",
    }[verdict]
    subject = "The estimate is unreliable"
    if len(answers.verdict) > 1:
        n_bad = np.count_nonzero(answers.verdict)
        subject = f"{n_bad} of {len(answers.verdict)} estimates are unreliable. At position {row}"
    warn_of_convergence(f"{subject}: {cause}")


def warn_of_entries(answers: Answers, settings: Settings, least_log: float = -np.inf) -> None:
    """For many probabilities at once. Those that are surely under exp(`least_log`) do not count."""
    bad = np.flatnonzero((answers.verdict != Verdict.SOUND) & (answers.log_bound >= least_log))
    if not len(bad):
        return
    worst = bad[answers.log_prob[bad].argmax()]
    error, remedy = answers.std_error[worst], "Increase n_particles, or set rtol."
    if answers.verdict[worst] == Verdict.CAPPED:
        remedy = _capped(error, settings.rtol, settings.max_points)
    which = f"The largest is about {np.exp(answers.log_prob[worst]):.2g}, with a relative error of"
    which += f" {error:.2g}."
    if answers.log_prob[worst] == -np.inf:
        which = "No draw reached them, so they are given as 0."
    warn_of_convergence(
        f"{len(bad)} of {len(answers.verdict)} probabilities are unreliable. {which} {remedy}"
    )


def warn_of_maxima(reliable: Array) -> None:
    if n_bad := np.count_nonzero(~reliable):
        warn_of_convergence(
            f"{n_bad} of {len(reliable)} expected maxima are unreliable, or their derivatives are. "
            "Increase n_particles or, if cov is nearly singular, add a little to its diagonal."
        )


def warn_if_noisy(noises: Array, settings: Settings) -> None:
    row = int(noises.argmax())
    if noises[row] <= MAX_NOISE:
        return
    subject = "The gradient is unreliable"
    if len(noises) > 1:
        n_bad = np.count_nonzero(noises > MAX_NOISE)
        subject = f"{n_bad} of {len(noises)} gradients are unreliable. At position {row}"
    remedy = "Increase n_particles or, if cov is nearly singular, add more to its diagonal."
    if settings.smooth:
        remedy = f"Without smooth or freeze it is estimated apart, with less noise. {remedy}"
    elif settings.tilt is None:
        remedy = f'Use tilt="auto", which is quieter. {remedy}'
    warn_of_convergence(
        f"{subject}: a derivative's standard error is {noises[row]:.2g} times the largest "
        f"derivative of its kind. {remedy}"
    )


def warn_of_collapse() -> None:
    warn_of_convergence(
        "The particles collapsed, so the draws may not follow the truncated law. Use "
        'tilt="auto" or increase n_particles.'
    )


def warn_of_tails(attribute: str, infinite: Any, doubtful: Any) -> None:
    if infinite:
        message = "is infinite or undefined; the value is that of one sample"
    elif doubtful:
        message = "is nearly infinite, so a simulation may miss it by far more than its error"
    else:
        return
    (warn if infinite else warn_of_convergence)(
        f"With tails this heavy and unbounded limits, {attribute} {message}. Use quantiles of the "
        "draws."
    )
