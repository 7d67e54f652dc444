"""A probability does not wait for the libraries that it does not need."""

import subprocess
import sys

import numpy as np
import pytest

import orthantsk
from orthantsk._engine import sobol

SCRIPT = """
import sys
import numpy as np
import orthantsk

root = np.random.default_rng(0).standard_normal((150, 200))
dense = root @ root.T / 200
orthantsk.cdf([0, 0], cov=[[1, 0.5], [0.5, 1]])
orthantsk.cdf(np.zeros((3, 4)), cov=dense[:4, :4], df=4)
orthantsk.logcdf(1, cov=dense, random_state=0)
orthantsk.ccdf(7, cov=dense[:20, :20], df=9)
print(*sys.modules)
"""


def test_a_probability_loads_no_slow_library():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert not run.returncode, run.stderr
    slow = {"sklearn", "scipy.stats", "scipy.optimize", "joblib", "narwhals", "orthantsk.probit"}
    assert not slow.intersection(run.stdout.split()) and "orthantsk.problem" in run.stdout


def test_a_small_normal_does_not_load_the_engine():
    code = "import sys, orthantsk; print(orthantsk.cdf(0, cov=[[2, 1], [1, 2]]), *sys.modules)"
    value, *loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert float(value) == pytest.approx(1 / 3) and "orthantsk._engine.select" not in loaded


def test_every_public_name_is_found_and_listed():
    names = {}
    exec("from orthantsk import *", names)
    assert set(orthantsk.__all__) <= set(names) & set(dir(orthantsk))
    assert orthantsk.probit.summary.Summary is orthantsk.Summary
    with pytest.raises(AttributeError, match="no attribute 'pdf'"):
        _ = orthantsk.pdf


def test_sobols_numbers_are_scipys_with_or_without_its_table(monkeypatch, tmp_path):
    from_table = sobol.sobol_directions(700, 14)
    monkeypatch.setattr(sobol, "_TABLE", tmp_path / "moved.npz")
    np.testing.assert_array_equal(sobol.sobol_directions(700, 14), from_table)
