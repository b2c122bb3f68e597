"""Learn one model from many devices, of which nobody sees a single one's share."""

import argparse

from torch_bls.cli.arguments import add_examples
from torch_bls.cli.fleet import agreeing, steps

_STEPS = {
    "key": (agreeing.add_key_arguments, agreeing.key),
    "plan": (agreeing.add_plan_arguments, agreeing.plan),
    "show": (agreeing.add_show_arguments, agreeing.show_plan),
    "contribute": (steps.add_contribute_arguments, steps.contribute),
    "check": (steps.add_check_arguments, steps.check),
    "release": (steps.add_release_arguments, steps.release),
    "finish": (steps.add_finish_arguments, steps.finish),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parsers = parser.add_subparsers(dest="step", required=True, metavar="STEP")
    for name, (add_step_arguments, step) in _STEPS.items():
        add_step_arguments(parsers.add_parser(name, help=step.__doc__, description=step.__doc__))
    add_examples(parser, "STEP ...", "key device.key", "show round.plan", "contribute --help")


def run(arguments: argparse.Namespace) -> None:
    _, step = _STEPS[arguments.step]
    try:
        step(arguments)
    except ImportError as error:  # of the extra
        raise ValueError(str(error)) from error
