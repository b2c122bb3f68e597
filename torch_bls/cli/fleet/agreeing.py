"""Before a round: keys, the plan, and what it says."""

import argparse
from pathlib import Path

from torch_bls.cli.answers import task_of
from torch_bls.cli.arguments import add_examples, add_json_flag
from torch_bls.cli.fleet.files import (
    add_output_flag,
    add_plan_argument,
    agreed_plan,
    require_output,
)
from torch_bls.cli.outputs import as_json
from torch_bls.cli.terminal import show
from torch_bls.errors import listed
from torch_bls.fleet import Key, Plan, PublicKey
from torch_bls.fleet.masking.masks import WORD
from torch_bls.memory import format_bytes
from torch_bls.model import load


def add_key_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(parser, "FILE", "device.key")
    parser.add_argument("file", type=Path, help="for the private key; the public one is FILE.pub")
    add_json_flag(parser)


def key(arguments: argparse.Namespace) -> None:
    """Each party: make a key."""
    public_file = Path(f"{arguments.file}.pub")
    for path in (arguments.file, public_file):
        require_output("The key", path, [])
    private = Key.generate()
    private.save(arguments.file)
    private.public.save(public_file)
    if arguments.json:
        print(as_json({"fingerprint": private.public.fingerprint, "public": str(public_file)}))
        return
    show("fingerprint", private.public.fingerprint)
    show("private key", f"{arguments.file}: keep it here")
    show("public key", f"{public_file}: send it to the owner")


def add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser,
        "MODEL --devices PUB... --keyholders PUB... --output FILE [flags]",
        "public.safetensors --devices devices/*.pub --keyholders audit.key.pub --output round.plan",
    )
    parser.add_argument("model", type=Path, help="a model of public rows, from `train --save`")
    for role in ("devices", "keyholders"):
        parser.add_argument(
            f"--{role}", type=Path, nargs="+", required=True, metavar="PUB", help="public keys"
        )
    parser.add_argument(
        "--min-devices", type=int, metavar="N", help="the fewest in the total (default: all)"
    )
    parser.add_argument("--epsilon", type=float, metavar="X", help="add differential privacy")
    parser.add_argument("--delta", type=float, metavar="X", help="with --epsilon (default: 1e-5)")
    add_output_flag(parser, "the plan, for everybody")
    add_json_flag(parser)


def plan(arguments: argparse.Namespace) -> None:
    """The owner: make the plan of a round."""
    inputs = [arguments.model, *arguments.devices, *arguments.keyholders]
    require_output("--output", arguments.output, inputs)
    made = Plan(
        load(arguments.model),
        [PublicKey.load(path) for path in arguments.devices],
        [PublicKey.load(path) for path in arguments.keyholders],
        arguments.min_devices,
        epsilon=arguments.epsilon,
        delta=arguments.delta,
    )
    made.save(arguments.output)
    _describe(made, arguments.json)


def add_show_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(parser, "PLAN [flags]", "round.plan")
    add_plan_argument(parser)
    add_json_flag(parser)


def show_plan(arguments: argparse.Namespace) -> None:
    """Anybody, before agreeing: show a plan's digest, terms and roster."""
    _describe(agreed_plan(arguments), arguments.json)


def _describe(plan: Plan, wants_json: bool) -> None:
    model = plan._model()
    labels = None if model.classes is None else model.classes.tolist()
    columns = model._predictor.form.columns
    upload = plan._sum.entries * WORD.itemsize
    if wants_json:
        described = {
            "digest": plan.digest,
            "min_devices": plan.min_devices,
            "epsilon": plan.epsilon,
            "delta": plan.delta,
            "task": task_of(model),
            "labels": labels,
            "input_shape": model.input_shape,
            "columns": columns,
            "nodes": len(model.weight),
            "upload_bytes": upload,
            "keyholders": [key.fingerprint for key in plan.keyholders],
            "devices": [key.fingerprint for key in plan.devices],
        }
        print(as_json(described))
        return
    show("digest", plan.digest)
    show("total", f"of at least {plan.min_devices:,} of the {len(plan.devices):,} devices")
    if plan.epsilon is None:
        show("noise", "none: the owner learns the exact total, which shows rows if they are few")
    else:
        show("noise", f"epsilon={plan.epsilon:g}, delta={plan.delta:g} for each row")
    show("task", task_of(model) if labels is None else f"{task_of(model)}: {listed(labels)}")
    show("inputs", listed(columns) if columns else f"of shape {model.input_shape}")
    show("upload", f"{format_bytes(upload)} from each device, for {len(model.weight):,} nodes")
    for role, keys in (("keyholder", plan.keyholders), ("device", plan.devices)):
        for number, party in enumerate(keys):
            show(f"{role} {number}", party.fingerprint)
