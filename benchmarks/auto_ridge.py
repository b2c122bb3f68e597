"""ridge="auto" beside the best fixed ridge, and how well the probabilities are calibrated.

Everything is scored on the last 10,000 training rows of MNIST.
"""

import argparse

import torch

import torch_bls
from benchmarks.support.data import Split, degraded, mnist
from benchmarks.support.output import header, row

GRID = [step * 10.0**power for power in range(-3, 3) for step in (1, 3)]


def calibration_error(model: torch_bls.BLS, data: Split) -> float:
    """The expected calibration error of the top class, in 15 bins of equal width."""
    chance, predicted = model.predict_proba(data.test_x).max(dim=1)
    gaps = (chance - (predicted == data.test_y).float()).double()
    return float(torch.bincount((chance * 15).long().clamp(max=14), gaps).abs().sum() / len(gaps))


def compare(name: str, data: Split) -> None:
    model = torch_bls.fit(data.train, feature_nodes=100, seed=0)
    ridge, accuracy, error = model.ridge, data.accuracy(model), calibration_error(model, data)
    # A row of almost no weight has the same sums solved again at other ridges.
    again = {"sample_weight": [1e-12], "validation": (data.test_x, data.test_y)}
    scores = model.partial_fit(data.head(1).train, ridge=GRID, **again).report.validation
    best = max(scores, key=scores.get)
    fixed = (f"{best:g}", f"{scores[best]:.2%}", f"{100 * (scores[best] - accuracy):.2f}")
    row(name, f"{len(data.x):,}", f"{ridge:g}", f"{accuracy:.2%}", *fixed, f"{error:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[500, 1000, 2000, 5000, 50_000])
    parser.add_argument("--degraded-rows", type=int, default=10_000)
    arguments, data = parser.parse_args(), mnist().held_out()
    header(
        *("Data", "Rows", "Automatic ridge", "Accuracy", "Best fixed ridge", "Accuracy"),
        *("Points lost", "Calibration error"),
    )
    for rows in arguments.rows:
        compare("MNIST", data.head(rows))
    for fault in ("noise", "rotation", "wrong labels") if arguments.degraded_rows else ():
        compare(f"With {fault}", degraded(data.head(arguments.degraded_rows), fault))


if __name__ == "__main__":
    main()
