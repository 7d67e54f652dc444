"""A job that says which derivatives are wanted."""

from dataclasses import dataclass

from orthantsk._engine.methods.interface import Job


@dataclass(frozen=True, kw_only=True)
class GradientJob(Job):
    with_cov: bool
    """If not, a method may leave zeros in its tables' rows for the covariance."""


def wants_cov(job: Job) -> bool:
    return job.with_cov if isinstance(job, GradientJob) else True
