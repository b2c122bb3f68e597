"""The files that every step of a fleet reads or writes."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from torch_bls.cli.outputs import require_new_place
from torch_bls.fleet import FleetError, Plan


def add_plan_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plan", type=Path, help="a file from `fleet plan`")
    parser.add_argument("--digest", metavar="HEX", help="refuse any plan but the one agreed on")


def add_output_flag(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help=what)


def agreed_plan(arguments: argparse.Namespace) -> Plan:
    plan = Plan.load(arguments.plan)
    if arguments.digest is not None and arguments.digest.strip().lower() != plan.digest:
        raise FleetError(
            f"{arguments.plan} is not the plan that was agreed on: its digest is {plan.digest}. "
            "Give all 64 digits, or ask the owner for the right plan."
        )
    return plan


def require_output(flag: str, output: Path, inputs: Iterable[Path | None]) -> None:
    require_new_place(flag, output, filter(None, inputs))
