"""Score a saved model on a data set's test split, or on all of it if it has none."""

import argparse
from pathlib import Path

from torch_bls.cli import scoring, summary
from torch_bls.cli.answers import answers_of
from torch_bls.cli.arguments import (
    add_examples,
    add_json_flag,
    add_model_arguments,
    add_option_flags,
    add_report_flag,
    merged_config,
    usable_device,
)
from torch_bls.cli.config import READING
from torch_bls.cli.outputs import as_json
from torch_bls.cli.report import request
from torch_bls.cli.splits import evaluation_split, input_paths, scored_name
from torch_bls.cli.terminal import show
from torch_bls.model import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser, "MODEL [DATA or CONFIG] [flags]", "model.safetensors sold.csv --report sold.html"
    )
    add_model_arguments(parser)
    parser.add_argument("config", nargs="?", type=Path, help="the data, or a TOML file's [data]")
    add_option_flags(parser, ("dataset", "root", "download", "target", *READING))
    output = parser.add_argument_group("output")
    add_report_flag(output)
    add_json_flag(output)


def run(arguments: argparse.Namespace) -> None:
    config = merged_config(arguments)
    if not arguments.config and not arguments.dataset:
        raise ValueError("Name the data to score on, with a config file or --dataset.")
    if arguments.dataset:
        config.pop("test", None)
    if arguments.report:
        files = [arguments.model, arguments.config]
        request.require_possible(arguments.report, [*input_paths(config), *filter(None, files)])
    model = load(arguments.model, device=usable_device(arguments.device))
    data, role = evaluation_split(config, model)
    answers = answers_of(model, data, role)
    scores = scoring.score(answers)
    if arguments.json:
        print(as_json(scores))
    else:
        summary.show_scores(scores, model)
    if arguments.report:
        request.write(arguments.report, scored_name(config), model, data, answers, scores)
        if not arguments.json:
            show("report", arguments.report)
