import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from threadpoolctl import threadpool_limits

from orthantsk._engine import select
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
# Hypothesis mixes in constants from whatever local modules are loaded, so its examples would
# change with every edit of the package, and with the order of the tests.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants
threadpool_limits(1)  # the tests run in parallel processes


@pytest.fixture(params=dispatch.available())
def instruction_set(request):
    before = dispatch.current()
    dispatch.select(request.param)
    yield request.param
    dispatch.select(before)


@pytest.fixture
def without(monkeypatch):
    """Takes the named methods out of the selector, so that small problems reach the later ones."""

    def remove(*names):
        for table in ("METHODS", "SMOOTH_METHODS"):
            lines = [line for line in getattr(select, table) if line.method.name not in names]
            monkeypatch.setattr(select, table, lines)
        monkeypatch.setattr(select, "shortcut", lambda *arguments: None)

    return remove


@pytest.fixture
def without_faces(without):
    without("faces")
