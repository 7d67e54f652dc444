"""The 18 benchmark problems, their reference values, and the best peer on each.

The peers' root mean squared errors in log P are for about 10,000 points, and their times are
multiples of SciPy's on the same problem. They were measured with SciPy 1.17.1, mvtnorm 1.3-6,
tlrmvnmvt 1.1.2.1 and TruncatedNormal 2.3, on one thread of an AMD EPYC. The best peer has the
least error^2 x time. A reference with an error is a long run; the others are exact.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from orthantsk import OrthantProblem, datasets


class Case(NamedTuple):
    make: Callable[[], OrthantProblem]
    log_prob: float
    log_prob_error: float
    peer: str
    peer_error: float
    peer_time: float


CASES = {
    "factor-5": Case(
        partial(datasets.make_one_factor, 5),
        -3.703009491, 0, "SciPy", 1.1e-05, 1.0,
    ),
    "factor-20": Case(
        partial(datasets.make_one_factor, 20),
        -10.7730741932, 0, "SciPy", 0.00014, 1.0,
    ),
    "factor-tail-100": Case(
        partial(datasets.make_one_factor, 100, shift=1.5),
        -258.8787796285, 0, "TruncatedNormal", 0.00022, 2.38,
    ),
    "equicorrelated-100": Case(
        partial(datasets.make_equicorrelated, 100),
        -4.6151205168, 0, "TruncatedNormal", 0.0031, 2.47,
    ),
    "equicorrelated-1000": Case(
        partial(datasets.make_equicorrelated, 1000),
        -6.9087547793, 0, "TruncatedNormal", 0.0061, 2.15,
    ),
    "ar1-200": Case(
        partial(datasets.make_ar1, 200),
        -46.8040722784, 0, "TruncatedNormal", 0.011, 2.66,
    ),
    "walk-200": Case(
        partial(datasets.make_random_walk, 200),
        -3.2221486255, 0, "mvtnorm", 0.0019, 1.45,
    ),
    "ranking-40": Case(
        partial(datasets.make_ranking, 40),
        -117.973055597, 0, "TruncatedNormal", 0.0023, 1.99,
    ),
    "cauchy-50": Case(
        partial(datasets.make_cauchy, 50),
        -44.8305, 0.0005, "TruncatedNormal", 0.0036, 2.42,
    ),
    "cauchy-130": Case(
        partial(datasets.make_cauchy, 130),
        -101.52, 0.002, "TruncatedNormal", 0.017, 2.41,
    ),
    "cauchy-180": Case(
        partial(datasets.make_cauchy, 180),
        -149.682, 0.003, "TruncatedNormal", 0.047, 2.38,
    ),
    "narrow-box-50": Case(
        partial(datasets.make_narrow_box, 50),
        -351.5359746, 2e-07, "TruncatedNormal", 0.00041, 3.61,
    ),
    "banded-box-250": Case(
        partial(datasets.make_banded_box, 250),
        -349.6893119, 3e-07, "TruncatedNormal", 0.0013, 3.19,
    ),
    "panel-135": Case(
        partial(datasets.make_panel_probit, 10, 15),
        -29.33, 0.0005, "TruncatedNormal", 0.0044, 2.47,
    ),
    "gp-300": Case(
        partial(datasets.make_gp_classification, 300),
        -114.625, 0.001, "TruncatedNormal", 0.018, 2.64,
    ),
    "spatial-900": Case(
        partial(datasets.make_spatial, 30),
        -40.53, 0.015, "TruncatedNormal", 0.24, 2.2,
    ),
    "student-factor-30": Case(
        partial(datasets.make_one_factor, 30, df=3, shift=1.0),
        -37.8375957146, 0, "SciPy", 0.0083, 1.0,
    ),
    "student-cauchy-50": Case(
        partial(datasets.make_cauchy, 50, df=3),
        -40.902, 0.002, "TruncatedNormal", 0.011, 3.46,
    ),
}  # fmt: skip
