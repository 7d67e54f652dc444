"""Nothing depends on NumPy's default integer, which has 32 bits under NumPy 1.26 on Windows."""

import json
import subprocess
import sys
from pathlib import Path

import every_route
import pytest

SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
import json, narrow_integers, every_route

print(json.dumps(every_route.results()))
"""


def test_every_route_gives_the_same_answers_with_narrow_default_integers():
    command = [sys.executable, "-c", SCRIPT, str(Path(__file__).parent)]
    run = subprocess.run(command, capture_output=True, text=True)
    assert not run.returncode, run.stderr
    narrow = json.loads(run.stdout)
    for name, values in every_route.results().items():
        assert narrow[name] == pytest.approx(values, rel=1e-9), name
