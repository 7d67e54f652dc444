import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from orthantsk._kernels import dispatch

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
threadpool_limits(1)  # the tests run in parallel processes


@pytest.fixture(params=dispatch.available())
def instruction_set(request):
    before = dispatch.current()
    dispatch.select(request.param)
    yield request.param
    dispatch.select(before)
