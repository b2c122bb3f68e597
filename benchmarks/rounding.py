"""`report.rounding_loss` beside the real rise in squared error, on the held-out rows of tables.

The rise is that of an outsourced fit over a local one with the same nodes. For classes it is in the
scores, against one-hot targets. The keys are new each time, so the figures vary from run to run.
"""

import argparse
import warnings

import numpy as np

import torch_bls
from benchmarks.support.output import header, row
from benchmarks.support.tables import LARGE_NAMES, NAMES, read_table, split
from torch_bls.cloud import InProcessExecutor

# Where both figures are below this, their ratio is mostly the chance of the held-out rows.
SMALL_RISE = 0.02


def row_errors(model, frame, y, labels):
    if y.dtype.kind == "f":
        return np.square(np.asarray(model.predict(frame), dtype=float) - y)
    scores = (model.transform(frame) @ model.weight).double().numpy()
    return np.square(scores - (y[:, None] == labels)).sum(axis=1)


def verdict(reported, rise, standard_error):
    if max(reported, rise) < SMALL_RISE:
        return "both small" if rise > -SMALL_RISE else "the error fell"
    if rise / 2 <= reported <= 2 * rise:
        return "yes"
    direction = "too low" if reported < rise else "too high"
    least_rise = rise - 2 * standard_error
    most_rise = rise + 2 * standard_error
    if least_rise / 2 <= reported <= 2 * most_rise:
        return f"{direction}, within the chance of the rise"
    return direction


def compare(name, bits, options):
    frame, y = read_table(name)
    train, test = split(len(y), options["seed"])
    data = (frame.iloc[train], y[train])
    held_out = (frame.iloc[test], y[test], np.unique(y[train]))
    solver = torch_bls.OutsourcedRidgeSolver(InProcessExecutor(), wire_bits=bits)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exact_errors = row_errors(torch_bls.fit(data, **options), *held_out)
        model = torch_bls.fit(data, solver=solver, **options)
        rises = (row_errors(model, *held_out) - exact_errors) / exact_errors.mean()
    has_warned = any("rounding_loss" in str(warning.message) for warning in caught)
    standard_error = rises.std() / len(rises) ** 0.5
    report = model.report
    row(
        name,
        report.wire_bits,
        f"{rises.mean():.1%} ± {standard_error:.1%}",
        f"{report.rounding_loss:.1%}",
        verdict(report.rounding_loss, rises.mean(), standard_error),
        "yes" if has_warned else "no",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", choices=("4", "8", "16", "default"), default="4")
    parser.add_argument("--enhancement-nodes", type=int, help="by default, as `fit` chooses")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tables", nargs="+", choices=NAMES + LARGE_NAMES)
    arguments = parser.parse_args()
    bits = None if arguments.bits == "default" else int(arguments.bits)
    options = {"seed": arguments.seed}
    if arguments.enhancement_nodes is not None:
        options["enhancement_nodes"] = arguments.enhancement_nodes
    header("Table", "Bits", "Real rise", "Reported", "Within a factor of two", "Warned")
    for name in arguments.tables or NAMES + LARGE_NAMES:
        compare(name, bits, options)


if __name__ == "__main__":
    main()
