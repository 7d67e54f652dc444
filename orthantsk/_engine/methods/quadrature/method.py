"""The part of a method that is the same for every quadrature."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Generic, cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.interface import Job, Method, MomentJob
from orthantsk._engine.methods.quadrature.derivatives import F
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import Exact, integrate
from orthantsk._engine.methods.quadrature.moments import exact_moments
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, n_entries
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.stacks import put_rows
from orthantsk._typing import Array, Poll

OnGraph = Callable[[Autoregression, Any, Exact, Poll], GraphDerivatives]
"""From some problems' Gaussians, form and log probabilities to their derivatives."""


class Quadrature(Method, Generic[F]):
    """A subclass gives the form of its boxes, and their derivatives."""

    @abstractmethod
    def _as_form(self, job: Job) -> F:
        """The job's boxes as a `Form`. The method applies to all of them."""

    @abstractmethod
    def _differentiate(self, box: Box, form: F, poll: Poll) -> tuple[Array, Array]:
        """Tables of derivatives and their errors, for regular, dense problems."""

    def _integrated(self, job: Job, complement: bool) -> Answers:
        log_prob, error = integrate(self._as_form(job), complement, job.poll)
        answers = Answers.exact(log_prob, error, job.settings.n_repeats)
        imprecise = error > tuning.RESOLVED * np.maximum(-log_prob, 1)
        # In two dimensions nothing could do better, and the bound says how good the answer is.
        answers.verdict[(imprecise & (job.box.size > 2)) | (error == np.inf)] = Verdict.UNRESOLVED
        return answers

    def log_prob(self, job: Job) -> Answers:
        return self._integrated(job, complement=False)

    def complement(self, job: Job) -> Answers:
        return self._integrated(job, complement=True)

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        job.box.require_regular(job.poll)
        tables = self._differentiate(job.box, self._as_form(job), job.poll)
        return self._integrated(job, complement=False), Derivatives.exact(*tables)

    def _on_the_graph(
        self, job: Job, form: Form, derivatives_of: OnGraph
    ) -> tuple[Answers, GraphDerivatives]:
        """`graph_gradient`. No work is spent on the derivatives of a value that is given up."""
        answers, process = self._integrated(job, False), cast(Sparse, job.box.gaussian).process
        entries = n_entries(process.size, len(process.graph.parents))
        whole = GraphDerivatives.exact(*np.zeros((2, len(job), entries)))
        given_up, wanted = self.gives_up(answers), answers.log_prob > -np.inf
        if len(rows := np.flatnonzero(wanted if given_up is None else wanted & ~given_up)):
            found = Exact(answers.log_prob[rows], answers.std_error[rows])
            some = derivatives_of(process.take(rows), form.take(rows), found, job.poll)
            put_rows(whole, rows, some)
        failed = ~np.isfinite(whole.value + whole.bias_bound).all(axis=1)
        answers.verdict[failed], answers.std_error[failed] = Verdict.UNRESOLVED, np.inf
        return answers, whole

    def moments(self, job: MomentJob) -> Moments:
        return exact_moments(self._differentiate, job, self._as_form(job))

    def gives_up(self, answers: Answers) -> Array | None:
        if not np.count_nonzero(answers.verdict):
            return None
        return (answers.verdict == Verdict.UNRESOLVED) & (answers.std_error > tuning.ABANDONED)
