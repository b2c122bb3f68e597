"""Attacks on what crosses the executor: on images under each protocol, and on tables."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.exposure import Exposure, exposures
from benchmarks.support.output import header, row, save
from benchmarks.support.parts import run_parts
from benchmarks.support.step_exposure import INCREMENT_ROWS, INCREMENTS, STEPS, increment
from benchmarks.support.table_exposure import ALONE, REPEATED


def draw(x: Tensor, y: Tensor, found: dict[str, Exposure]) -> Figure:
    samples = [next(i for i in found["paper"].rebuilt if y[i] == digit) for digit in range(10)]
    strips = {
        "The client's digits": x,
        "Rebuilt by the cloud:\nthe paper's protocol": found["paper"].rebuilt,
        "Rebuilt by the cloud:\nrotation (the default)": found["rotation, 8 bits"].rebuilt,
        "Rebuilt by a worker:\nsharing": found["sharing"].rebuilt,
    }
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    for plot, (label, images) in zip(figure.subplots(4), strips.items(), strict=True):
        strip = np.hstack([np.asarray(images[i]).reshape(28, 28) for i in samples])
        plot.imshow(strip, cmap="gray_r", vmin=0, vmax=1)
        plot.set(xticks=[], yticks=[])
        plot.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure


def attack_images() -> None:
    x, y = mnist().head(2048).train  # the shortest chunk of a default fit, which hides the least
    A = torch_bls.fit((x, y), seed=0).transform(x)
    found = exposures(A, x, y, matched=300, sources=200)
    header(
        *("What the cloud got", "Scales recovered", "Neighbour has the same label"),
        *("Rebuilt image", "Sent row", "ICA source"),
    )
    for name, e in found.items():
        scales = "none are sent" if e.scales is None else f"{e.scales:.0%}"
        likeness = (f"{value:.2f}" for value in (e.reconstruction, e.sent_row, e.ica_source))
        row(name, scales, f"{e.agreement:.1%}", *likeness)
    save(draw(x, y, found), "privacy.png")


def attack_tables() -> None:
    for score, attacks in (("Share of distinct rows found", REPEATED), ("Likeness", ALONE)):
        header("Table", f"{score}, weakened", "Today", "Warns")
        for name, attack in attacks.items():
            weakened, _ = attack(weakened=True)
            today, has_warned = attack()
            row(name, f"{weakened:.2f}", f"{today:.2f}", "yes" if has_warned else "no")


def attack_steps() -> None:
    header("Row", "Likeness to a step, weakened", "Today")
    for name, attack in STEPS.items():
        row(name, f"{attack(weakened=True):.2f}", f"{attack():.2f}")


def attack_increments() -> None:
    header("Share of an increment's rows found", *(f"{rows:,} rows" for rows in INCREMENT_ROWS))
    for name in INCREMENTS:
        results = (increment(name, rows) for rows in INCREMENT_ROWS)
        row(name, *(f"{share:.1%}{', warns' * has_warned}" for share, has_warned in results))


ATTACKS = {
    "images": attack_images,
    "tables": attack_tables,
    "steps": attack_steps,
    "increments": attack_increments,
}


def main() -> None:
    run_parts(__doc__, ATTACKS)


if __name__ == "__main__":
    main()
