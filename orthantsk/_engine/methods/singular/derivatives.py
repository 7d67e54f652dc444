"""The choice of a route to one singular problem's faces."""

from functools import partial

from orthantsk._engine.methods.gradient_job import wants_cov
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.simulation.face_moments import moment_derivatives
from orthantsk._engine.methods.simulation.face_routes import QUIET, quick_points
from orthantsk._engine.methods.singular.chords import chord_derivatives
from orthantsk._engine.methods.singular.doubt import with_cancelling_bound
from orthantsk._engine.methods.singular.polygons import polygon_derivatives
from orthantsk._engine.model.gaussians.dense.rank import roots
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import COV, Derivatives, n_parts, noise
from orthantsk._engine.stacks import replace

# Above this log P, draws from the prior reach the faces more often than chords do.
_LOG_LIKELY = -2.0


def _noise(job: Job, found: Derivatives) -> float:
    """That of the faces and their first moments, since G itself has no meaning."""
    value, deviations = found.value.copy(), found.deviations.copy()
    if wants_cov(job):
        value[:, COV] @= job.box.cov
        deviations[:, :, COV] @= job.box.cov[:, None]
    error = replace(found, deviations=deviations).error()
    return float(noise(value, error, wants_cov(job))[0])


def singular_derivatives(job: Job, answers: Answers) -> Derivatives:
    """For one problem in which no two walls coincide, and whose probability is the answer."""
    root = roots(job.box.cov)
    if root.shape[2] <= 2:
        return polygon_derivatives(job.box, root[0], answers, n_parts(job.settings), job.poll)
    routes = [
        partial(moment_derivatives, job, answers, root, is_regular=False),
        partial(chord_derivatives, job, answers, root[0]),
    ]
    if answers.log_prob[0] < _LOG_LIKELY:
        routes.reverse()
    tried = []
    for route in routes:
        found = with_cancelling_bound(route(n_points=int(quick_points(job)[0])), root[0])
        if (noisiness := _noise(job, found)) <= QUIET:
            return found
        tried.append((noisiness, route))
    best = min(tried, key=lambda pair: pair[0])[1]
    most = job.settings.n_particles * job.settings.n_repeats
    return with_cancelling_bound(best(n_points=most), root[0])
