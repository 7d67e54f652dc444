"""Which route each problem's derivatives take, and how those of independent blocks combine."""

from __future__ import annotations

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.quadrature.choice import NO_FORM, forms_in, largest_small
from orthantsk._engine.methods.quadrature.derivatives import exact_derivatives
from orthantsk._engine.methods.quadrature.forms import Small
from orthantsk._engine.methods.sequential.gradient.errors import pathwise_derivatives
from orthantsk._engine.methods.simulation.faces import face_derivatives
from orthantsk._engine.methods.union.choice import near_one
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.structure import independent_blocks
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import (
    COV,
    MAX_NOISE,
    SHIFT,
    Derivatives,
    length,
    n_parts,
    noise,
)
from orthantsk._engine.routes import estimate_stack
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

# Both were set by hand.
_NOISY = 2.0  # over the root of the number of points: beyond this noise the faces are tried too
_ENOUGH_INSIDE = 30  # points, were they drawn from the prior: with fewer the faces see too little


def _require_regular(box: Box, poll: Poll) -> None:
    if not box.cholesky(poll).regular:
        raise SingularError


def _exact(box: Box, settings: Settings, keys: Array, poll: Poll) -> tuple[Answers, Derivatives]:
    """For problems with few enough limited coordinates to be small."""
    pooled = Answers.exact(np.zeros(len(box)), np.zeros(len(box)), settings.n_repeats)
    derivatives, counts = (
        Derivatives.zeros(len(box), n_parts(settings), box.size),
        (~box.free).sum(axis=1),
    )
    for size in range(1, largest_small(settings) + 1):
        rows = np.flatnonzero(counts == size)
        if not len(rows):
            continue
        members = np.nonzero(~box.free[rows])[1].reshape(-1, size)
        small = box.marginals(members, rows)
        _require_regular(small, poll)
        pooled.put(rows, estimate_stack(small, settings, keys[rows], poll))
        derivatives.embed(
            rows, members, Derivatives.exact(*exact_derivatives(small, Small.of(small), poll))
        )
    return pooled, derivatives


def _linked(box: Box, settings: Settings, keys: Array, poll: Poll) -> tuple[Answers, Derivatives]:
    """For problems that must have one factor, or be chains."""
    forms = forms_in(box, settings, small=False)
    if sum(len(rows) for rows, _ in forms) < len(box):
        raise ValueError(NO_FORM)
    _require_regular(box, poll)
    derivatives = Derivatives.zeros(len(box), n_parts(settings), box.size)
    for rows, form in forms:
        derivatives.put(rows, Derivatives.exact(*exact_derivatives(box.take(rows), form, poll)))
    return estimate_stack(box, settings, keys, poll), derivatives


def _near_one(box: Box, settings: Settings, keys: Array, poll: Poll) -> tuple[Answers, Derivatives]:
    _require_regular(box, poll)
    pooled = estimate_stack(box, settings, keys, poll)
    return pooled, face_derivatives(box, pooled.log_prob, pooled.std_error, settings, keys, poll)


def _quieter(box: Box, settings: Settings, keys: Array, poll: Poll) -> tuple[Answers, Derivatives]:
    """The pathwise derivatives, or the faces where those are noisy and these less so."""
    pooled, derivatives = pathwise_derivatives(box, settings, keys, poll)
    if settings.tilt is None:
        return pooled, derivatives
    n_points, error = settings.n_particles * settings.n_repeats, derivatives.error()
    noisiness = noise(derivatives.value, error)
    promising = noisiness * np.sqrt(n_points) > _NOISY
    promising &= n_points * np.exp(pooled.log_prob) > _ENOUGH_INSIDE
    # Narrow intervals make P small but not the faces, so those are always tried before a warning.
    rows = np.flatnonzero(promising | (noisiness > MAX_NOISE))
    if len(rows):
        known = pooled.log_prob[rows], pooled.std_error[rows]
        faces = face_derivatives(box.take(rows), *known, settings, keys[rows], poll)
        # Both on one yardstick, which noise must not have inflated.
        better = noise(faces.value, faces.error()) < noise(faces.value, error[rows])
        derivatives.put(rows[better], faces.take(better))
    return pooled, derivatives


def differentiate_stack(
    box: Box, settings: Settings, keys: Array, poll: Poll
) -> tuple[Answers, Derivatives]:
    """For dense problems with unit variances, and keys (problems, repeats)."""
    settings = replace(settings, rtol=None, ess_threshold=0.0)
    small = (~box.free).sum(axis=1) <= largest_small(settings)
    near, simulated = np.zeros(len(box), dtype=bool), settings.quadrature != "always"
    if simulated and settings.tilt is not None and not small.all():
        near[~small] = near_one(box.take(np.flatnonzero(~small)), poll)
    routes = [
        (small, _exact),
        (near, _near_one),
        (~small & ~near, _quieter if simulated else _linked),
    ]
    for chosen, route in routes:
        if chosen.all():
            return route(box, settings, keys, poll)
    pooled = Answers.exact(np.zeros(len(box)), np.zeros(len(box)), settings.n_repeats)
    derivatives = Derivatives.zeros(len(box), n_parts(settings), box.size)
    for chosen, route in routes:
        if len(rows := np.flatnonzero(chosen)):
            found = route(box.take(rows), settings, keys[rows], poll)
            pooled.put(rows, found[0])
            derivatives.put(rows, found[1])
    return pooled, derivatives


def _link_blocks(derivatives: Derivatives, labels: Array) -> None:
    """Fill in the derivatives in the covariances between the blocks of one normal problem.

    Each is half the second derivative of P in two shifts, which is then a product.
    """
    between = (labels[:, None] != labels) / 2
    shift = derivatives.value[0, SHIFT]
    derivatives.value[0, COV] += between * np.outer(shift, shift)
    for tables in (derivatives.bias_bound, derivatives.deviations[0]):
        factor = np.abs(shift) if tables is derivatives.bias_bound else shift
        for table in tables:
            change = np.outer(table[SHIFT], factor)
            table[COV] += between * (change + change.T)
    # Where both derivatives are 0 within their errors, the product of the errors is all there is.
    error = np.hypot(
        length(derivatives.deviations[0, :, SHIFT], axis=0), derivatives.bias_bound[0, SHIFT]
    )
    derivatives.bias_bound[0, COV] += between * np.outer(error, error)


def differentiate_box(
    box: Box, settings: Settings, key: int, poll: Poll
) -> tuple[Answers, Derivatives]:
    """For one problem, block by block. Without a tilt, only if that makes all of it exact."""
    repeats = range(settings.n_repeats)
    groups = independent_blocks(box, np.flatnonzero(~box.free[0]))
    largest = max((members.shape[1] for members in groups), default=0)
    if largest in (0, box.size) or (settings.tilt is None and largest > 2):
        return differentiate_stack(box, settings, streams.spawn(key, repeats), poll)
    parts, derivatives = [], Derivatives.zeros(1, n_parts(settings), box.size)
    labels = np.full(box.size, -1)
    for group in groups:
        for span in chunks(len(group), group.shape[1] ** 2, settings, box.law):
            members = group[span]
            labels[members] = members[:, :1]
            own = streams.spawn(key, streams.Branch.BLOCKS + members[:, 0].astype(np.int64))[0]
            keys = streams.spawn(own, repeats)
            pooled, found = differentiate_stack(box.marginals(members), settings, keys, poll)
            derivatives.embed(np.zeros(len(members), dtype=np.intp), members, found)
            parts.append(pooled)
    _link_blocks(derivatives, labels)
    return Answers.stack(parts).all(), derivatives
