"""The derivatives of a stack in which some problem may be singular."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthantsk._engine import select
from orthantsk._engine.methods.gradient_job import GradientJob
from orthantsk._engine.methods.singular.derivatives import singular_derivatives
from orthantsk._engine.methods.singular.twins import Twin, without_twins
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.gaussians.dense.gaussian import correlations, deviations
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import LOWER, Derivatives, n_parts
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.arguments import THROUGH_COV
from orthantsk._engine.tasks.df import once_through, require_mass
from orthantsk._engine.tasks.differences import take_differences
from orthantsk._kernels.screening import is_positive_definite
from orthantsk._typing import Array, Poll

_SIDES = "lower", "upper"
_SINGULAR = 1e-10  # a smaller eigenvalue of the correlations may be what made a box singular


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which derivatives are wanted."""

    names: tuple[str, ...]
    offered: tuple[str, ...]
    """Those of all the problem's arguments, for an error's advice."""
    cov: Array
    """(n, d, d): the problems' own, beneath any linear constraints."""

    @property
    def with_cov(self) -> bool:
        return not THROUGH_COV.isdisjoint(self.names)

    @cached_property
    def has_regular_cov(self) -> bool:
        sd = deviations(self.cov)
        return bool(sd.all() and is_positive_definite(correlations(self.cov, sd), -_SINGULAR).all())

    def refusal(self, cause: str, *refused: str) -> ValueError:
        """The error for a derivative that does not exist."""
        if not self.has_regular_cov:
            refused += ("cov",)
        left = [name for name in self.offered if name not in refused]
        return ValueError(cause + f" Pass wrt={left}, or some of those." * bool(left))

    def singular_cov(self) -> ValueError:
        return self.refusal(
            "cov is singular, so log P has no derivative in cov, unless a small multiple of the "
            "identity is added."
        )


def _limited(job: GradientJob, box: Box) -> tuple[Array, GradientJob]:
    """The limited coordinates (1, k) of one problem's box, and a job of their marginal."""
    members = np.flatnonzero(~box.free[0])[None]
    return members, replace(job, box=box.marginals(members), _known={})


def _either_way(job: GradientJob) -> tuple[Answers, Derivatives]:
    if job.box.cholesky(job.poll).regular:
        with suppress(SingularError):  # it may yet be singular in the order of the pass
            return select.gradient(job)
    job = replace(job, settings=once_through(job.settings), _known={})
    answers = select.estimate(job)
    require_mass(answers)
    return answers, singular_derivatives(job, answers)


def _check_twins(found: Derivatives, twins: list[Twin], numbers: Array, request: Request) -> None:
    """Moving one of two walls that coincide changes P only if it moves inwards."""
    binding = [twin for twin in twins if found.value[0, LOWER + twin.kept[0], twin.kept[1]]]
    refused = {_SIDES[side] for twin in binding for side, _ in twin}
    for twin in binding:
        if {"A", *(_SIDES[side] for side, _ in twin)}.intersection(request.names):
            first, second = (f"{_SIDES[side]}[{numbers[own]}]" for side, own in twin)
            raise request.refusal(
                f"{first} and {second} state the same wall, so log P has a kink there, and no "
                "derivative in what moves only one of them, unless the other is dropped.",
                "A",
                *refused,
            )
    for (side, own), (other_side, other) in twins:  # a face may be too small to have been hit
        found.bias_bound[0, LOWER + other_side, other] = found.bias_bound[0, LOWER + side, own]


def _one(job: GradientJob, numbers: Array, request: Request) -> tuple[Answers, Derivatives]:
    if job.box.free.all():
        return select.gradient(job)
    twins: list[Twin] = []
    if "cov" in request.names and not request.has_regular_cov:
        members, own = _limited(job, job.box)
        try:
            answers, found = select.gradient(own)
        except SingularError:
            raise request.singular_cov() from None
    else:
        box, twins = without_twins(job.box)
        members, own = _limited(job, box)
        answers, found = _either_way(own)
    whole = Derivatives.zeros(1, found.deviations.shape[1], job.box.size)
    whole.embed(np.zeros(1, dtype=np.intp), members, found)
    _check_twins(whole, twins, numbers, request)
    return answers, whole


def _one_smooth(job: GradientJob, numbers: Array, request: Request) -> tuple[Answers, Derivatives]:
    """Only the derivatives in the limits can be the value's own."""
    apart = replace(job, settings=replace(job.settings, smooth=False, frozen=None), _known={})
    answers, found = select.estimate(job), _one(apart, numbers, request)[1]
    if answers.n_points[0]:
        take_differences(job, answers.log_prob, found)
    return answers, found


def differentiate_stack(
    box: Box, keys: Array, numbers: Array, settings: Settings, poll: Poll, request: Request | None
) -> tuple[Answers, Derivatives]:
    """As `select.gradient`. An error names the coordinates by their `numbers` (n, d).

    Without a `request` the whole tables are wanted, so a singular box raises `SingularError`.
    """
    with_cov = request is None or request.with_cov
    job = GradientJob(box=box, settings=settings, keys=keys, poll=poll, with_cov=with_cov)
    if request is None:
        return select.gradient(job)
    with suppress(SingularError):
        return select.gradient(job)
    parts, derivatives = [], Derivatives.zeros(len(job), n_parts(job.settings), job.box.size)
    for row in range(len(job)):
        rows = np.array([row])
        answers, found = (_one_smooth if settings.smooth else _one)(
            job.take(rows), numbers[row], request
        )
        parts.append(answers)
        derivatives.put(rows, found)
    return Answers.stack(parts), derivatives
