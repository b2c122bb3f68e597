"""Users' text on a terminal stays text."""

import sys


def printable(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(kind: str, message: object) -> None:
    print(f"torch-bls: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def show(name: str, text: object) -> None:
    print(f"{name:<14}{printable(text)}")
