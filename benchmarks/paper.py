"""The paper's experiments: its accuracy tables and its timing plots."""

import argparse

from benchmarks.support import paper_accuracy, paper_timing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["accuracy", "timing"])
    parser.add_argument("--mnist-rows", type=int, default=60_000)
    parser.add_argument("--widths", type=int, default=8, help="only the tables' first rows")
    parser.add_argument("--sizes", type=int, nargs="+", default=list(range(1000, 9000, 1000)))
    arguments = parser.parse_args()
    if arguments.only != "timing":
        paper_accuracy.report(arguments.mnist_rows, arguments.widths)
    if arguments.only != "accuracy":
        paper_timing.report(arguments.sizes)


if __name__ == "__main__":
    main()
