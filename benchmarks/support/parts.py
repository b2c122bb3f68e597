"""The command line of a benchmark whose parts can be run alone."""

import argparse
from collections.abc import Callable


def run_parts(description: str | None, parts: dict[str, Callable[[], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    for name in parser.parse_args().only:
        parts[name]()
