"""The round itself."""

import argparse
from pathlib import Path
from typing import Any

from torch_bls.cli.arguments import add_examples, add_json_flag, add_option_flags, merged_config
from torch_bls.cli.config import READING
from torch_bls.cli.fleet.files import (
    add_output_flag,
    add_plan_argument,
    agreed_plan,
    require_output,
)
from torch_bls.cli.outputs import as_json
from torch_bls.cli.splits import evaluation_split, input_paths, training_splits
from torch_bls.cli.terminal import show
from torch_bls.data.tables.notations import USUAL_NOTATIONS
from torch_bls.fleet import Contribution, FleetError, Key, Plan, Release, Slip
from torch_bls.fleet.masking.envelope import kind_of
from torch_bls.fleet.masking.ledger import file_of
from torch_bls.fleet.masking.messages import sent_as
from torch_bls.model import BLS

_DATA_OPTIONS = ("dataset", "root", "download", "target", *READING)


def add_contribute_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser,
        "PLAN DATA --key FILE --output FILE [flags]",
        "round.plan visits.csv --key device.key --output device.contribution",
    )
    add_plan_argument(parser)
    parser.add_argument("config", nargs="?", type=Path, help="the data, or a TOML file's [data]")
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="the device's")
    add_output_flag(parser, "the contribution, for the owner")
    parser.add_argument(
        "--slip", type=Path, metavar="FILE", help="for the keyholders (default: OUTPUT.slip)"
    )
    add_json_flag(parser)
    add_option_flags(parser, _DATA_OPTIONS)


def contribute(arguments: argparse.Namespace) -> None:
    """A device: sum its rows, and mask the sums."""
    config = merged_config(arguments)
    if not arguments.config and not arguments.dataset:
        raise ValueError("Name the device's data, after the plan.")
    slip_file = arguments.slip or Path(f"{arguments.output}.slip")
    if slip_file.expanduser().resolve() == arguments.output.expanduser().resolve():
        raise ValueError("--slip and --output name the same file. Name two.")
    inputs = [arguments.plan, arguments.key, arguments.config, *input_paths(config)]
    require_output("--output", arguments.output, inputs)
    require_output("--slip", slip_file, inputs)
    plan = agreed_plan(arguments)
    key = Key.load(arguments.key)
    _require_no_earlier(plan, arguments.output)
    model = plan._model()
    if plan.epsilon is not None:
        config = {**_fixed_notations(model), **config}
    contribution = plan.contribute(training_splits(config, model).train, key)
    contribution.save(arguments.output)
    contribution.slip.save(slip_file)
    _report(arguments, plan=plan.digest, contribution=arguments.output, slip=slip_file)


def _require_no_earlier(plan: Plan, output: Path) -> None:
    try:
        plan.check(Contribution.load(output))
    except (FleetError, OSError):
        return
    raise ValueError(
        f"{output} is a contribution to this plan already, and a release may cover it. Send that "
        "one; or remove it first, if its slip has gone to nobody."
    )


def _fixed_notations(model: BLS) -> dict[str, str]:
    """As flags, so that no row of the file bears on how another is read."""
    notations = dict(USUAL_NOTATIONS)
    schema = model._predictor.form.schema
    for column in () if schema is None else (*schema.columns, schema.target):
        if column is not None and column.notation is not None:
            notations[column.kind] = column.notation
    return {"decimal": notations["number"], "date_order": notations["date"]}


def add_check_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser,
        "PLAN FILE... [flags]",
        "round.plan *.contribution",
        "round.plan *.slip --key audit.key",
    )
    add_plan_argument(parser)
    parser.add_argument("files", type=Path, nargs="+", help="contributions, slips or releases")
    parser.add_argument(
        "--key", type=Path, metavar="FILE", help="a keyholder's, to try the sealed seeds too"
    )


def check(arguments: argparse.Namespace) -> None:
    """The owner or a keyholder: find bad files, before any release."""
    plan = agreed_plan(arguments)
    key = None if arguments.key is None else Key.load(arguments.key)
    if key is not None:
        plan._sum.roster.keyholders.number_of(key.public)
    refused = 0
    first_files: dict[Any, Path] = {}
    slips: dict[Any, Slip] = {}
    for path in arguments.files:
        try:
            message = sent_as(kind_of(path)).load(path)
            plan.check(message, key)
            first = first_files.get(_role_of(message))
            if first is not None:
                raise FleetError(f"It is repeated: {first} is from the same party.")
            if not isinstance(message, Release):
                slip = message if isinstance(message, Slip) else message.slip
                if slips.setdefault(slip.device, slip) != slip:
                    raise FleetError("Its device's slip and contribution are from different runs.")
        except (FleetError, OSError) as error:
            refused += 1
            show("refused", f"{path}: {str(error).removeprefix(f'{path}: ')}")
        else:
            first_files[_role_of(message)] = path
            show("good", path)
    if refused:
        raise FleetError(f"{refused:,} of {len(arguments.files):,} file(s) must be left out.")


def add_release_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser,
        "PLAN SLIP... --key FILE --ledger FILE --output FILE [flags]",
        "round.plan *.slip --key audit.key --ledger audit.ledger --output audit.release",
    )
    add_plan_argument(parser)
    parser.add_argument("slips", type=Path, nargs="+", help="of the devices that take part")
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="the keyholder's")
    parser.add_argument(
        "--ledger",
        type=Path,
        required=True,
        metavar="FILE",
        help="remembers each release; keep one for as long as the key",
    )
    add_output_flag(parser, "the release, for the owner")
    add_json_flag(parser)


def release(arguments: argparse.Namespace) -> None:
    """A keyholder: give the sum of the devices' masks, once for each plan."""
    if file_of(arguments.ledger) == arguments.output.expanduser().resolve():
        raise ValueError(f"--output {arguments.output} would overwrite the ledger. Name another.")
    require_output("--output", arguments.output, [arguments.plan, arguments.key, *arguments.slips])
    plan = agreed_plan(arguments)
    slips = [Slip.load(path) for path in arguments.slips]
    plan.release(slips, Key.load(arguments.key), arguments.ledger).save(arguments.output)
    ledger = file_of(arguments.ledger)
    _report(
        arguments, plan=plan.digest, devices=len(slips), release=arguments.output, ledger=ledger
    )


def add_finish_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser,
        "PLAN FILE... --output MODEL [flags]",
        "round.plan *.contribution *.release --output fleet.safetensors",
    )
    add_plan_argument(parser)
    parser.add_argument("files", type=Path, nargs="+", help="the contributions and the releases")
    add_output_flag(parser, "the model")
    parser.add_argument(
        "--validation", type=Path, metavar="DATA", help="rows that calibrate and judge the model"
    )
    parser.add_argument("--ridge", type=float, metavar="X", help="default: automatic")
    add_json_flag(parser)
    add_option_flags(parser, ("target", *READING))
    parser.set_defaults(config=None)


def finish(arguments: argparse.Namespace) -> None:
    """The owner: take the masks off the total, and solve."""
    inputs = [arguments.plan, arguments.validation, *arguments.files]
    require_output("--output", arguments.output, inputs)
    plan = agreed_plan(arguments)
    validation = None
    if arguments.validation is not None:
        config = {**merged_config(arguments), "dataset": str(arguments.validation.absolute())}
        validation, _ = evaluation_split(config, plan._model())
    releases = [path for path in arguments.files if kind_of(path) == "release"]
    contributions = [path for path in arguments.files if path not in releases]
    model = plan.finish(
        map(Contribution.load, contributions),
        map(Release.load, releases),
        validation,
        "auto" if arguments.ridge is None else arguments.ridge,
    )
    model.save(arguments.output)
    assert model.report is not None
    _report(arguments, devices=len(contributions), rows=model.report.rows, saved=arguments.output)
    if validation is not None and not arguments.json:
        lines = str(model.report).splitlines()
        print(*(line for line in lines if line.startswith("validation")), sep="\n")


def _role_of(message: Slip | Contribution | Release) -> tuple[type, Any]:
    if isinstance(message, Release):
        return Release, message.keyholder
    return type(message), (message if isinstance(message, Slip) else message.slip).device


def _report(arguments: argparse.Namespace, **facts: object) -> None:
    if arguments.json:
        print(as_json(facts))
        return
    for name, fact in facts.items():
        show(name, fact)
