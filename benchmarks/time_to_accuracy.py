"""Accuracy against CPU time on one thread, for a CNN and for each kind of local model."""

import argparse
import time

import torch_bls
from benchmarks.support.backpropagation import measured_cnn
from benchmarks.support.data import IMAGES
from benchmarks.support.output import header, row
from benchmarks.support.solvers import use_one_thread

CASES = {
    "Default": {},
    '`features="conv"`': {"features": "conv"},
    "Dense, `feature_nodes=100`": {"feature_nodes": 100},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=IMAGES, default=list(IMAGES))
    parser.add_argument(
        "--held-out", action="store_true", help="score BLS on training rows instead"
    )
    arguments = parser.parse_args()
    use_one_thread()
    for name in arguments.data:
        data, cnn = IMAGES[name](), measured_cnn(name, 1)
        data = data.held_out(len(data.y) // 5) if arguments.held_out else data
        header(name, "CPU time", "Of a CNN epoch", "Accuracy")
        row("CNN, 1 epoch", f"{cnn['cpu']:.1f} s", "1.00", f"{cnn['accuracy']:.2%}")
        for case, settings in CASES.items():
            start = time.process_time()
            model = torch_bls.fit(data.train, seed=0, progress=False, **settings)
            seconds = time.process_time() - start
            row(
                case,
                f"{seconds:.1f} s",
                f"{seconds / cnn['cpu']:.2f}",
                f"{data.accuracy(model):.2%}",
            )


if __name__ == "__main__":
    main()
