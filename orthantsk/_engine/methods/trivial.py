"""Boxes whose chance is plainly 0 or 1."""

from typing import cast

import numpy as np

from orthantsk._engine.methods.interface import Job, Method
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, n_entries
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array


def certain(inside: Array, settings: Settings) -> Answers:
    """For boxes that are sure to hold the vector, or sure not to, as `inside` (n,) says."""
    log_prob = np.where(inside != settings.complement, 0, -np.inf)
    answers = Answers.exact(log_prob, np.zeros(len(inside)), settings.n_repeats)
    return answers.labelled(Trivial.name, Trivial.reason)


class Trivial(Method):
    """Only boxes without limits come here. The tasks find the empty ones while standardising."""

    name = "trivial"
    reason = "The limits exclude nothing, or everything."

    def applies(self, job: Job) -> Array:
        return job.box.n_limited == 0

    def log_prob(self, job: Job) -> Answers:
        return certain(np.ones(len(job), dtype=bool), job.settings)

    def complement(self, job: Job) -> Answers:
        return self.log_prob(job)

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        return self.log_prob(job), Derivatives.zeros(len(job), 1, job.box.size)

    def graph_gradient(self, job: Job) -> tuple[Answers, GraphDerivatives]:
        graph = cast(Sparse, job.box.gaussian).process.graph
        zeros = np.zeros((2, len(job), n_entries(graph.size, len(graph.parents))))
        return self.log_prob(job), GraphDerivatives.exact(*zeros)
