"""Write a saved model as one ONNX file, which runs without torch."""

import argparse
from pathlib import Path

from torch_bls.cli.arguments import add_examples, add_option_flags, merged_config
from torch_bls.cli.config import READING
from torch_bls.cli.outputs import require_new_place
from torch_bls.cli.readers.tables import read_table
from torch_bls.cli.terminal import show
from torch_bls.model import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(parser, "MODEL OUTPUT.onnx [flags]", "model.safetensors model.onnx")
    parser.add_argument("model", type=Path, help="a file from `train --save` or model.save")
    parser.add_argument("output", type=Path, help="the .onnx file to write")
    parser.add_argument(
        "--example",
        type=Path,
        metavar="TABLE",
        help="rows with every level, for a table's model in format 2",
    )
    parser.add_argument("--unfamiliarity", action="store_true", help="add it as an output")
    add_option_flags(parser, READING)
    parser.set_defaults(config=None)


def run(arguments: argparse.Namespace) -> None:
    inputs = filter(None, [arguments.model, arguments.example])
    require_new_place("The output", arguments.output, inputs)
    model, example = load(arguments.model), None
    if arguments.example:
        names = model._predictor.form.columns or ()
        example = read_table(arguments.example, merged_config(arguments), names)
    try:
        model.export_onnx(arguments.output, example=example, unfamiliarity=arguments.unfamiliarity)
    except ImportError as error:
        raise ValueError(str(error)) from error
    show("exported", arguments.output)
