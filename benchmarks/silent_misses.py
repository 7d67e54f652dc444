"""Hunts for answers that miss a plain simulation by over six standard errors, with no warning.

To see a problem again, call `sweep.simulation.make_case(seed, draws)`.
"""

import argparse
from collections import defaultdict

import joblib
import numpy as np
from common import header, row
from sweep.questions import QUESTIONS
from sweep.trials import run_trial

KINDS = ("structure", "law", "limits", "task", "method")
SLOW = 20.0  # seconds: a trial that takes longer is listed


def describe(trial):
    kinds = ", ".join(trial.kinds.values()) + ", in a batch" * trial.in_batch
    outcome = f"{trial.miss:.3g} errors in {trial.seconds:.1f} s"
    return f"Seed {trial.seed} ({kinds}): {outcome}. {trial.message[:150]}"


def summarise(trials):
    groups = defaultdict(list, All=trials)
    for key in KINDS:
        for trial in sorted(trials, key=lambda trial: trial.kinds[key]):
            groups[f"{key}: {trial.kinds[key]}"].append(trial)
    header(
        "Problems", "Number", "Warnings", "Silent misses", "Worst without a warning", "Slowest (s)"
    )
    for name, group in groups.items():
        quiet = [trial.miss for trial in group if not trial.warned]
        row(
            name,
            len(group),
            f"{np.mean([trial.warned for trial in group]):.2%}",
            sum(trial.silent_miss for trial in group),
            f"{max(quiet, default=0):.1f}",
            max(trial.seconds for trial in group),
        )


def coverage(trials):
    """Of the values and complements that did not warn, by the method that answered."""
    header("Answered by", "Number", "Within 1.96 errors", "Worst")
    for name in sorted({trial.answered_by for trial in trials} - {""}):
        misses = np.array([x.miss for x in trials if x.answered_by == name and not x.warned])
        row(name, len(misses), f"{np.mean(misses < 1.96):.1%}", f"{misses.max():.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--draws", type=int, default=200_000, help="of the plain simulation")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--warnings", action="store_true", help="list the warnings too")
    parser.add_argument("--questions", action="store_true", help="in place of the tasks on a box")
    for key in KINDS:
        parser.add_argument(f"--{key}", help="only this one")
    options = parser.parse_args()
    kinds = {key: getattr(options, key) for key in KINDS}
    kinds |= {"tasks": QUESTIONS} if options.questions else {}
    seeds = range(options.first, options.first + options.problems)
    run = joblib.Parallel(options.jobs, return_as="generator")
    trials = []
    for trial in filter(
        None, run(joblib.delayed(run_trial)(seed, options.draws, **kinds) for seed in seeds)
    ):
        trials.append(trial)
        if trial.silent_miss or trial.seconds > SLOW or (options.warnings and trial.warned):
            print(describe(trial), flush=True)
    summarise(trials)
    if not options.questions:
        coverage(trials)


if __name__ == "__main__":
    main()
