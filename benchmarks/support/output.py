"""Markdown tables on standard output, and pictures in results/."""

from pathlib import Path
from typing import Any


def header(*names: str) -> None:
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def save(figure: Any, name: str) -> None:
    path = Path("results", name)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100, bbox_inches="tight")
    print(f"\nDrew {path}")
