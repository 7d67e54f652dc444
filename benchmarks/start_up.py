"""The time from a new interpreter to a first probability, against importing `scipy.special`."""

import os
import subprocess
import sys

import numpy as np
from common import header, row

DENSE = "import numpy as np; root = np.random.default_rng(0).random((50, 60)) - 0.5"
CASES = {
    "`import scipy.special`": "import scipy.special",
    "`import orthantsk`": "import orthantsk",
    "And `cdf` in two dimensions": "import orthantsk; orthantsk.cdf(0, cov=[[1, 0.5], [0.5, 1]])",
    "In fifty": f"{DENSE}; import orthantsk; orthantsk.cdf(3, cov=root @ root.T)",
    "For a Student": f"{DENSE}; import orthantsk; orthantsk.cdf(3, cov=root @ root.T, df=5)",
    "`AutoEstimator()`": "import orthantsk; orthantsk.AutoEstimator()",
}


def seconds(code):
    timed = f"import time; start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
    return float(subprocess.check_output([sys.executable, "-c", timed]))


if __name__ == "__main__":
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    times = np.median([[seconds(code) for code in CASES.values()] for _ in range(7)], axis=0)
    header("Program", "Time (s)", "Ratio")
    for name, time in zip(CASES, times):
        row(name, time, time / times[0])
