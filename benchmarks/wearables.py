"""How a model is judged for new wearers and later days, and whether it knows when it is lost."""

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score

import torch_bls
from benchmarks.support import data
from benchmarks.support.output import header, row
from benchmarks.support.parts import run_parts

LAST_BASIC_ACTIVITY = 6  # the others are changes of posture, which are not taught
WALKS = 40


def areas(model, ordinary, odd):
    """Under the ROC curve: of the unfamiliarity, and of the largest probability."""
    is_odd = np.arange(len(ordinary) + len(odd)) >= len(ordinary)
    rows = np.concatenate([ordinary, odd])
    measures = (model.unfamiliarity(rows), -model.predict_proba(rows).amax(dim=1))
    return [f"{roc_auc_score(is_odd, values):.3f}" for values in measures]


def flagged(model, rows):
    return f"{(model.unfamiliarity(rows) > 0.95).double().mean():.1%}"


def turned(windows):
    """As if both sensors were turned by 90° about their third axis."""
    return windows[:, [1, 0, 2, 4, 3, 5]] * np.float32([1, -1, 1] * 2)[:, None]


def wearers() -> None:
    x, y, wearer = data.wearables()
    is_new = np.isin(wearer, data.TEST_WEARERS)
    train = ~is_new & (y <= LAST_BASIC_ACTIVITY)
    test = is_new & (y <= LAST_BASIC_ACTIVITY)
    header("Fit", "Estimate", "On new wearers", "Their windows over 0.95")
    for name, groups in (("Plain", None), ("`groups=wearer`", wearer[train])):
        model = torch_bls.fit((x[train], y[train]), groups=groups, seed=0, progress=False)
        report = model.report
        estimate = f"{report.estimated_score:.1%} ± {report.standard_error:.1%}"
        accuracy = (model.predict(x[test]).numpy() == y[test]).mean()
        row(name, estimate, f"{accuracy:.1%}", flagged(model, x[test]))

    faults = {
        "Activities that were not taught": x[is_new & ~test],
        "A gyroscope that reads zero": x[test] * np.float32([1, 1, 1, 0, 0, 0])[:, None],
        "m/s² in place of g": x[test] * np.float32([9.81] * 3 + [1] * 3)[:, None],
        "The sensor turned by 90°": turned(x[test]),
    }
    header("Against ordinary windows", "`unfamiliarity`", "The largest probability")
    for name, odd in faults.items():
        row(name, *areas(model, x[test], odd))


def digits() -> None:
    x, y, test_x, test_y = data.mnist().head(20_000)
    header("Digit left out", "`unfamiliarity`", "The largest probability", "Others over 0.95")
    for digit in range(10):
        model = torch_bls.fit((x[y != digit], y[y != digit]), seed=0, progress=False)
        ordinary = test_x[test_y != digit]
        row(digit, *areas(model, ordinary, test_x[test_y == digit]), flagged(model, ordinary))


def walks() -> None:
    """Of 700 days, with one further input. The last tenth is predicted."""
    header("Fit", "Covered by 90% intervals", "Error over a straight line's: median", "Worst")
    for time in (None, "day"):
        coverages = []
        ratios = []
        for seed in range(WALKS):
            rng = np.random.default_rng(100 + seed)
            table = pd.DataFrame({"day": pd.date_range("2021-01-01", periods=700)})
            table["x"] = rng.normal(size=700)
            y = 100 + rng.normal(size=700).cumsum() + table.x.to_numpy()
            model = torch_bls.fit((table[:630], y[:630]), time=time, seed=0, progress=False)
            low, high = model.predict_interval(table[630:])
            later = torch.from_numpy(y[630:])
            coverages.append(((low < later) & (later < high)).double().mean())
            X = np.column_stack([np.ones(700), np.arange(700), table.x])
            line = X[630:] @ np.linalg.lstsq(X[:630], y[:630])[0]
            ratios.append(((low + high) / 2 - later).norm() / np.linalg.norm(line - y[630:]))
        name = "Plain" if time is None else '`time="day"`'
        row(name, f"{np.mean(coverages):.0%}", f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


PARTS = {"wearers": wearers, "digits": digits, "walks": walks}


def main() -> None:
    run_parts(__doc__, PARTS)


if __name__ == "__main__":
    main()
