"""Attacks on what crosses the executor under each protocol, beside the same on random rows."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.support import attacks
from benchmarks.support.data import mnist
from benchmarks.support.observation import Observation, observe
from benchmarks.support.output import header, row, save


class Exposure(NamedTuple):
    scales: float | None  # the share that is recovered exactly; None with no second round
    agreement: float
    reconstruction: float
    separation: float
    single_row: float
    rebuilt: dict[int, np.ndarray]  # by sample


def exposures(x: Tensor, y: Tensor, matched: int, sources: int, **settings) -> dict[str, Exposure]:
    seen = {name: observe(name, x, y, **settings) for name in ("paper", "rotation")}
    seen["random rows"] = _random_rows_like(seen["rotation"])
    images, labels = x.flatten(1).double().numpy(), y.numpy()
    return {name: _attack(view, images, labels, matched, sources) for name, view in seen.items()}


def _attack(
    view: Observation, images: np.ndarray, labels: np.ndarray, matched: int, sources: int
) -> Exposure:
    # In the samples' order, so that the same images are known under every protocol.
    rows = attacks.undo_scales_and_signs(view.chunk)[view.origins.argsort()]
    rebuilt = attacks.rebuild(rows, images[:matched])
    # What a single row would look like to the cloud, less the mean that all rows share.
    singles = (view.A - view.A.mean(axis=0)) @ view.Q

    def likeness(candidates: np.ndarray) -> float:
        return float(np.median(np.abs(attacks.correlations(candidates, singles)).max(axis=1)))

    sent = view.chunk * np.sign(view.chunk @ (view.A.mean(axis=0) @ view.Q))[:, None]
    return Exposure(
        scales=_recovered_scales(view),
        agreement=attacks.neighbour_agreement(rows, labels),
        reconstruction=float(np.median(attacks.correlations(rebuilt, images[matched:]).diagonal())),
        separation=likeness(attacks.independent_rows(view.chunk, sources)),
        single_row=likeness(sent - sent.mean(axis=0)),
        rebuilt=dict(enumerate(rebuilt, matched)),
    )


def _recovered_scales(view: Observation) -> float | None:
    panels = [request for request in view.requests if request.op == "set_system"]
    if not panels:
        return None
    diagonal = np.concatenate([p.tensors["rows"].diagonal(p.params["start"]) for p in panels])
    found = attacks.scales_from_two_rounds(np.square(view.chunk).sum(axis=0), diagonal, view.ridge)
    return float(np.mean(found.round() == view.Q.sum(axis=0)))


def _random_rows_like(view: Observation) -> Observation:
    """Gaussian rows with the same second moments, tied to no sample: the leak that is admitted."""
    count = len(view.chunk)
    mixing = np.random.default_rng(0).normal(size=(count, count)) / count**0.5
    return Observation([], view.ridge, mixing @ view.chunk, np.arange(count), view.A, view.Q)


def draw(x: Tensor, y: Tensor, found: dict[str, Exposure]) -> Figure:
    samples = [next(i for i in found["paper"].rebuilt if y[i] == digit) for digit in range(10)]
    strips = {
        "The client's digits": x,
        "Rebuilt by the cloud:\nthe paper's protocol": found["paper"].rebuilt,
        "Rebuilt by the cloud:\nrotation (the default)": found["rotation"].rebuilt,
    }
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    for plot, (label, images) in zip(figure.subplots(3), strips.items(), strict=True):
        strip = np.hstack([np.asarray(images[i]).reshape(28, 28) for i in samples])
        plot.imshow(strip, cmap="gray_r", vmin=0, vmax=1)
        plot.set(xticks=[], yticks=[])
        plot.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure


def main() -> None:
    x, y = mnist().head(4096).train
    found = exposures(x, y, matched=300, sources=200)
    header(
        *("What the cloud got", "Scales recovered", "Neighbour has the same label"),
        *("Rebuilt image", "Sent row", "ICA source"),
    )
    for name, e in found.items():
        scales = "none are sent" if e.scales is None else f"{e.scales:.0%}"
        likeness = (f"{value:.2f}" for value in (e.reconstruction, e.single_row, e.separation))
        row(name, scales, f"{e.agreement:.1%}", *likeness)
    save(draw(x, y, found), "privacy.png")


if __name__ == "__main__":
    main()
