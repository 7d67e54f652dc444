"""The part of a method that is the same for every quadrature."""

from abc import abstractmethod
from typing import Generic

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.interface import Job, Method, MomentJob
from orthantsk._engine.methods.quadrature.derivatives import F
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.quadrature.moments import exact_moments
from orthantsk._engine.model.box import Box
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.results.moments import Moments
from orthantsk._typing import Array, Poll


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

    def moments(self, job: MomentJob) -> Moments:
        return exact_moments(self._differentiate, job, self._as_form(job))

    def gives_up(self, answers: Answers) -> Array | None:
        if not np.count_nonzero(answers.verdict):
            return None
        return (answers.verdict == Verdict.UNRESOLVED) & (answers.std_error > tuning.ABANDONED)
