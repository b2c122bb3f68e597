"""The `torch-bls` command."""

import os
import sys
import warnings
from collections.abc import Sequence

import torch_bls
from torch_bls.cli import evaluate, export, fleet, predict, serve, train
from torch_bls.cli.arguments import Parser, add_examples
from torch_bls.cli.terminal import escape_what_cannot_be_encoded, notices_shown, once_each, say
from torch_bls.errors import BLSError
from torch_bls.kernels import choice

_COMMANDS = {
    "train": train,
    "evaluate": evaluate,
    "predict": predict,
    "export": export,
    "serve": serve,
    "fleet": fleet,
}


def main(argv: Sequence[str] | None = None) -> int:
    escape_what_cannot_be_encoded()
    parser = Parser(prog="torch-bls", description="Train and use Broad Learning Systems.")
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    add_examples(
        parser,
        "[--version] COMMAND ...",
        "train houses.csv --target price --save model.safetensors",
        "predict model.safetensors for-sale.csv",
        "train --help",
    )
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings(), notices_shown(arguments.command != "serve"):
            warnings.showwarning = once_each()
            _COMMANDS[arguments.command].run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (BLSError, ValueError, TypeError, OSError, MemoryError) as error:
        say("error", error)
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    return 0


def _version() -> str:
    try:
        kernels = choice.describe(choice.path())
    except ValueError as error:
        kernels = str(error)
    return f"torch-bls {torch_bls.__version__} (kernels: {kernels})"
