"""The paper's estimators: random points, no tilt and one repeat, compared at equal CPU time."""

from _common import effort
from matplotlib import pyplot as plt

from orthantsk import GHKEstimator, ParticleFilterEstimator, SMCEstimator, datasets
from orthantsk.plotting import plot_comparison, plot_ess

PAPER = {"tilt": None, "qmc": False, "n_repeats": 1, "random_state": 0}
GHK = GHKEstimator(**PAPER)
MOVES = {move: SMCEstimator(move=move, **PAPER) for move in ("gibbs", "block", "overrelax", "hmc")}

# Log P and its error from elsewhere, to check the lines that the figures draw as the truth.
KNOWN = {
    # By quadrature
    "AR(1), d = 100": (-23.68755, 1e-5),
    "AR(1), d = 200": (-46.80407, 1e-5),
    "Ranking of 10": (-19.46600, 1e-5),
    "Ranking of 40": (-117.97306, 1e-5),
    # By SciPy
    "Cauchy, d = 12": (-10.043, 0.002),
    "Cauchy, d = 12, df = 3": (-10.130, 0.004),
    "J = 10, T = 2": (-4.3137, 0.0001),
    # By long runs of tilted samplers
    "Cauchy, d = 50": (-44.8305, 0.0005),
    "Cauchy, d = 130": (-101.520, 0.002),
    "Cauchy, d = 180": (-149.682, 0.003),
    "Cauchy, d = 50, df = 3": (-40.902, 0.002),
    "J = 10, T = 15": (-29.3300, 0.0005),
}


def panels(estimators, problems, seconds, with_ess=()):
    """A box plot for each problem, then the ESS of some estimators on the last one."""
    n = len(problems) + bool(with_ess)
    figure, _ = plt.subplots(1, n, figsize=(4.6 * n, 4), layout="constrained")
    for ax, (title, problem) in zip(figure.axes, problems.items()):
        tilted = SMCEstimator(random_state=0).estimate(problem)
        truth = tilted.log_prob
        options = {"seconds": effort(seconds, 0.002), "n_runs": effort(20, 2), "truth": truth}
        plot_comparison(estimators, problem, ax=ax, **options).set_title(title)
        if title in KNOWN:
            expected, error = KNOWN[title]
            assert abs(truth - expected) < 5 * (tilted.std_error + error) < 0.1
    for name in with_ess:
        plot_ess(estimators[name].estimate(problem), label=name, ax=figure.axes[-1]).set_title(
            title
        )
    return figure


def cauchy(*sizes, df=None):
    law = "" if df is None else f", df = {df}"
    return {f"Cauchy, d = {d}{law}": datasets.make_cauchy(d, df=df) for d in effort(sizes, [12])}


def markov(problems):
    in_order = {"reorder": False, **PAPER}
    estimators = {"GHK": GHKEstimator(**in_order), "PF": ParticleFilterEstimator(**in_order)}
    return panels(estimators, problems, 0.02, with_ess=estimators)


def ar1():
    return markov(
        {f"AR(1), d = {d}": datasets.make_ar1(d, markov=True) for d in effort([100, 200], [100])}
    )


def thurstonian():
    return markov({f"Ranking of {n}": datasets.make_ranking(n) for n in effort([10, 40], [10])})


def ordering():
    return panels(
        {"as given": GHKEstimator(reorder=False, **PAPER), "ordered": GHK}, cauchy(50, 60), 0.02
    )


def moves_against_ghk():
    return {"GHK": GHK} | {name: MOVES[name] for name in ("gibbs", "block", "overrelax")}


def moderate_dimension():
    return panels(moves_against_ghk(), cauchy(30, 40, 50), 0.05)


def high_dimension():
    return panels(moves_against_ghk(), cauchy(130, 180), 0.25, with_ess=["GHK", "gibbs"])


def gibbs_against_hmc():
    return panels({name: MOVES[name] for name in ("gibbs", "hmc")}, cauchy(50, 100), 0.15)


def student():
    return panels({"GHK": GHK, "SMC": MOVES["gibbs"]}, cauchy(30, 50, df=3), 0.08)


def panel_probit():
    problems = {
        f"J = 10, T = {t}": datasets.make_panel_probit(10, t) for t in effort([10, 15], [2])
    }
    return panels({"GHK": GHK, "SMC": MOVES["gibbs"]}, problems, 0.1)
