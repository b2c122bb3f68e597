"""What is lost when each automatic mechanism is switched off, on held-out training rows.

Points are of accuracy or R². The error is the Brier score or the squared error, and its rise is a
geometric mean. Both are means over a suite's problems, with their standard errors.
"""

import argparse
import hashlib
import itertools
import warnings
from collections import defaultdict
from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np

import torch_bls
from benchmarks.slices import brier
from benchmarks.support.mechanisms import MECHANISMS
from benchmarks.support.output import header, row
from benchmarks.support.problems import SUITES
from benchmarks.support.solvers import use_one_thread
from benchmarks.support.tables import score
from torch_bls.auto.search.pilot import Pilot
from torch_bls.training import first_fit


class Outcome(NamedTuple):
    points: float
    error: float


class SameNodes(Exception):
    """The fit would end as the one with every mechanism did."""


def outcome_of(problem):
    model = torch_bls.BLS(seed=0, **problem.options)
    ends = np.linspace(0, len(problem.y), problem.calls + 1).astype(int)
    for low, high in itertools.pairwise(ends):
        learn = model.partial_fit if low else model.fit
        learn((problem.x[low:high], problem.y[low:high]), progress=False)
    predicted = np.asarray(model.predict(problem.new_x))
    if model.classes is None:
        error = np.square(predicted - problem.new_y).mean()
    else:
        chances = model.predict_proba(problem.new_x).numpy()
        error = brier(chances, np.asarray(model.classes), problem.new_y)
    return Outcome(100 * score(problem.new_y, predicted), error)


def digest_of(*tensors):
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.contiguous().numpy().tobytes())
    return digest.digest()


def remembering_pilots():
    """Most trials of a search are the same, whatever is switched off."""
    solve = Pilot._solve
    solutions = {}

    def remembered(pilot, U, recipe):
        nodes = (
            recipe.gain,
            recipe.threshold_share,
            recipe.linear_share,
            recipe.enhancement_nodes,
            recipe.enhancement_activation,
            recipe.rank,
        )
        key = (digest_of(U, pilot._Y, pilot._observations), nodes)
        if key not in solutions:
            solutions[key] = solve(pilot, U, recipe)
        return solutions[key]

    return mock.patch.object(Pilot, "_solve", remembered)


def stopping_at(seen):
    """Notes the nodes of the first fit, and stops any later one that has the same."""
    calibrate = first_fit.calibrate

    def watched(*arguments, **options):
        calibration = calibrate(*arguments, **options)
        digest = digest_of(*calibration.nodes.state_dict().values())
        if digest in seen:
            raise SameNodes
        if not seen:
            seen.add(digest)
        return calibration

    return mock.patch.object(first_fit, "calibrate", watched)


def outcomes_without(mechanisms, problem):
    """With every mechanism, and then without each of these."""
    seen = set()
    with remembering_pilots():
        with stopping_at(seen):
            whole = outcome_of(problem)
        outcomes = {}
        for mechanism in mechanisms:
            if mechanism.needs_classes and problem.y.dtype.kind == "f":
                continue
            shortcut = stopping_at(seen) if mechanism.makes_nodes else nullcontext()
            try:
                with mechanism.switched_off(), shortcut:
                    outcomes[mechanism.name] = outcome_of(problem)
            except SameNodes:
                outcomes[mechanism.name] = whole
    return whole, outcomes


def with_standard_error(values):
    return f"{np.mean(values):+.2f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.2f}"


def report(suite, mechanisms, shows_problems):
    losses = defaultdict(list)
    for problem in SUITES[suite]():
        whole, outcomes = outcomes_without(mechanisms, problem)
        if shows_problems:
            print(
                f"# {suite} | {problem.name} | {whole.points:.3f} | {whole.error:.6g}", flush=True
            )
        for name, outcome in outcomes.items():
            rise = 100 * np.log(outcome.error / whole.error)
            losses[name].append((whole.points - outcome.points, rise))
            if shows_problems and outcome != whole:
                print(f"#     {name}: {whole.points - outcome.points:+.2f} {rise:+.1f}%")
    header(
        f"Switched off in {suite}",
        "Problems",
        "Changed",
        "Points lost",
        "Rise in error, %",
        "Worst rise, %",
    )
    for name, pairs in losses.items():
        points, rises = np.array(pairs).T
        changed = np.count_nonzero(rises)
        row(
            name,
            len(pairs),
            changed,
            with_standard_error(points),
            with_standard_error(rises),
            f"{rises.max():.0f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--only", nargs="*", choices=[each.name for each in MECHANISMS])
    parser.add_argument("--each", action="store_true", help="also print each problem's figures")
    arguments = parser.parse_args()
    use_one_thread()
    warnings.simplefilter("ignore")  # of levels that a few rows lack
    chosen = [each for each in MECHANISMS if arguments.only is None or each.name in arguments.only]
    for suite in arguments.suites:
        report(suite, [each for each in chosen if suite in each.suites], arguments.each)


if __name__ == "__main__":
    main()
