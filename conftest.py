"""Shared by the tests and the docstring examples."""

import os
from importlib.util import find_spec

os.environ["MPLBACKEND"] = "Agg"

# The wrappers cannot be imported without their libraries, which `make test-autodiff` installs.
collect_ignore = [f"orthantsk/{name}.py" for name in ("jax", "torch") if find_spec(name) is None]
