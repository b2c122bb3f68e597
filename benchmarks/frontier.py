"""Test accuracy against the client's CPU time: local fits, outsourced fits and a CNN."""

import argparse

from matplotlib.figure import Figure

from benchmarks.support.backpropagation import measured_cnn
from benchmarks.support.data import IMAGES
from benchmarks.support.measure import in_own_process
from benchmarks.support.output import header, row, save
from benchmarks.support.solvers import measured_fit

WIDTHS = (500, None, 10_400)  # enhancement nodes; None is the default
EPOCHS = (1, 2, 4)


def results(name: str):
    for family, options in (("BLS, local", None), ("BLS, outsourced", {})):
        for nodes in WIDTHS:
            result = in_own_process(
                measured_fit, name, 10**9, {"enhancement_nodes": nodes}, options
            )
            yield family, f"{result['report'].columns:,} columns", result
    for epochs in EPOCHS:
        yield (
            "CNN",
            f"{epochs} epoch{'s' * (epochs > 1)}",
            in_own_process(measured_cnn, name, epochs),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=IMAGES, default=list(IMAGES))
    names = parser.parse_args().data
    figure = Figure(figsize=(5.5 * len(names), 4), layout="constrained")
    for name, plot in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        header(name, "Size", "Client CPU", "Memory added", "Upload", "Accuracy")
        curves: dict[str, list[tuple[float, float]]] = {}
        for family, size, result in results(name):
            sent = result["report"].bytes_sent / 1e6 if "report" in result else 0
            memory, upload = f"{result['added'] / 1e6:,.0f} MB", f"{sent:,.0f} MB" * bool(sent)
            row(family, size, f"{result['cpu']:.1f} s", memory, upload, f"{result['accuracy']:.2%}")
            curves.setdefault(family, []).append(point := (result["cpu"], 100 * result["accuracy"]))
            label = f"{size}\n{memory} memory" + f"\n{upload} sent" * bool(sent)
            plot.annotate(label, point, (4, -4), textcoords="offset points", va="top", fontsize=6)
        for family, points in curves.items():
            plot.semilogx(*zip(*points, strict=True), "o-", label=family)
        plot.set(title=name, xlabel="The client's CPU seconds", ylabel="Test accuracy (%)")
        plot.margins(0.15), plot.grid(alpha=0.3, which="both"), plot.legend(loc="lower right")
    save(figure, "frontier.png")


if __name__ == "__main__":
    main()
