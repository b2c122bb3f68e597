"""Train a model, score it on the test split, and save it."""

import argparse
import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_bls.auto.search.images import image_shape
from torch_bls.cli import scoring, summary
from torch_bls.cli.answers import answers_of, task_of
from torch_bls.cli.arguments import (
    add_examples,
    add_json_flag,
    add_option_flags,
    add_report_flag,
    merged_config,
    usable_device,
)
from torch_bls.cli.config import Config, section_of
from torch_bls.cli.outputs import as_json, require_new_place
from torch_bls.cli.readers.labelled import task_shown_by
from torch_bls.cli.report import request
from torch_bls.cli.splits import (
    Splits,
    input_paths,
    scored_name,
    settings_for_series,
    training_splits,
)
from torch_bls.cli.terminal import show
from torch_bls.cloud.client.connection import connect
from torch_bls.cloud.messages import Executor
from torch_bls.cloud.spawn import spawn_cloud
from torch_bls.cloud.tokens import read_token
from torch_bls.data.source import Source
from torch_bls.data.tables.frames import is_frame
from torch_bls.errors import BLSError, listed, warn
from torch_bls.model import BLS, fit, load
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.outsourcing.solver import OutsourcedRidgeSolver
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.solver import RidgeSolver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser,
        "[DATA or CONFIG] [flags]",
        "houses.csv --target price --save model.safetensors",
        "photos/ --test-share 0.2 --report photos.html",
        "--dataset mnist --cloud spawn --verbose",
    )
    parser.add_argument(
        "config",
        nargs="?",
        type=Path,
        metavar="DATA or CONFIG",
        help="the data, or a TOML file of options",
    )
    output = add_option_flags(parser)["output"]
    add_report_flag(output)
    add_json_flag(output)
    output.add_argument("--verbose", action="store_true", help="also print the solver's details")


def run(arguments: argparse.Namespace) -> None:
    config = merged_config(arguments)
    if config.get("training_state") and config.get("protocol") == "paper":
        raise ValueError("The paper's protocol has no training state to save. Use the rotation.")
    if "save" in config:
        others = [arguments.config, *_each(config, "token_file"), *_each(config, "ca")]
        require_new_place(
            "--save", Path(config["save"]), [*input_paths(config), *filter(None, others)]
        )
    elif config.get("training_state"):
        raise ValueError("--training-state needs --save FILE to write it to.")
    if arguments.report:
        files = [arguments.config, config.get("resume"), config.get("save")]
        request.require_possible(arguments.report, [*input_paths(config), *filter(None, files)])
    model = _resumed(config) if "resume" in config else None
    splits = training_splits(config, model)
    if splits.test is not None:
        scoring.require_scorable(splits.train, splits.test)
    elif arguments.report:
        raise ValueError(
            "--report needs rows to score, and none are held out. Pass --test-share 0.2, or --test "
            "with more data."
        )
    settings = {} if model else _model_settings(config, splits.train)
    with _solver(config) as solver:
        start = time.perf_counter()
        options = {"validation": splits.validation, **splits.judging_options(config)}
        if model is None:
            model = fit(splits.train, solver=solver, **options, **settings)
        else:
            model._use_solver(solver)
            model.partial_fit(splits.train, ridge=config.get("ridge"), **options)
        seconds = time.perf_counter() - start
        if "save" in config:
            _save(model, config)
        model.drop_training_state()
    scores = None
    if splits.test is not None:
        answers = answers_of(model, splits.test, splits.test_role)
        scores = scoring.score(answers)
    if arguments.json:
        _print_json(model, scores, seconds, config)
    else:
        _print_text(model, scores, splits, config, arguments.verbose)
    if arguments.report:
        assert scores is not None
        request.write(arguments.report, scored_name(config), model, splits.test, answers, scores)
        if not arguments.json:
            show("report", arguments.report)


def _print_json(model: BLS, scores: scoring.Scores | None, seconds: float, config: Config) -> None:
    assert model.report is not None
    result = {
        "test": scores,
        "seconds": seconds,
        "report": dataclasses.asdict(model.report),
        "saved": config.get("save"),
        "task": task_of(model),
        "recipe": model.recipe,
    }
    print(as_json(result))


def _print_text(
    model: BLS, scores: scoring.Scores | None, splits: Splits, config: Config, is_verbose: bool
) -> None:
    wanted = ["validation", "verification"]
    held_out = 0
    if scores is None:
        show("score", "none: no rows were held out; pass --test or --test-share")
    else:
        summary.show_scores(scores, model)
        if splits.test_role != "training":
            held_out = scores["rows"]
    if not held_out:  # the fit's own estimate is then the only fair figure
        wanted += ["on new rows", "baseline", "judged on"]
    _show_what_was_understood(model, held_out)
    if is_verbose:
        chosen = {name: value for name, value in model.recipe.items() if name != "columns"}
        show("recipe", ", ".join(f"{name}={value}" for name, value in chosen.items() if value))
    for line in str(model.report).splitlines():
        if is_verbose or line.startswith(tuple(wanted)):
            print(line)
    show("saved", config.get("save", "no; pass --save FILE to keep the model"))


def _resumed(config: Config) -> BLS:
    model = load(config["resume"], device=usable_device(config.get("device", "cpu")))
    if model._require_fitted().state is None:
        raise ValueError(
            f"{config['resume']} was saved without --training-state, so it cannot learn more rows. "
            "Train again on all the data, with that flag."
        )
    fixed = section_of(config, "model") | section_of(config, "conv")
    if unused := sorted(fixed.keys() - {"resume", "ridge", "device"}):
        warn(f"A resumed model keeps its own settings, so these are not used: {listed(unused)}.")
    return model


def _save(model: BLS, config: Config) -> None:
    try:
        model.save(config["save"], training_state=config.get("training_state", "resume" in config))
    except BLSError as error:
        if Path(config["save"]).expanduser().exists():  # which may hold an earlier state
            raise
        model.save(config["save"])
        raise BLSError(f"The model was saved, but without its training state. {error}") from error


def _show_what_was_understood(model: BLS, test_rows: int) -> None:
    assert model.report is not None
    rows = model.report.rows
    task = task_of(model)
    show("data", f"{rows + test_rows:,} rows: {rows:,} to train on, {test_rows:,} to test on")
    columns = model.recipe.get("columns", {})
    for kind in dict.fromkeys(columns.values()):
        names = [name for name in columns if columns[name] == kind]
        reason = " (as asked, or identifiers)" if kind == "ignored" else ""
        show(kind, f"{len(names):,} column(s){reason}: {listed(names, 12)}")
    classes = () if model.classes is None else model.classes.tolist()
    if (schema := model._predictor.form.schema) and schema.target:
        show("target", schema.target.name)
    show("task", f"{task}, {len(classes):,} classes: {listed(classes, 12)}" if classes else task)


def _model_settings(config: Config, training: Any) -> dict[str, Any]:
    settings = section_of(config, "model")
    for name, value in settings_for_series(config, training).items():
        if settings.get(name, "auto") == "auto":
            settings[name] = value
    settings["device"] = usable_device(settings.get("device", "cpu"))
    is_table = isinstance(training, tuple) and is_frame(training[0])
    if settings.get("features") == "conv" and (conv := section_of(config, "conv")):
        shape = Source.of(training).form.shape
        channels = image_shape(shape)[0] if len(shape) == 3 else 1
        settings["features"] = ConvFeatureLayer(channels, seed=config.get("seed"), **conv)
    elif is_table and settings.get("task", "auto") == "auto":
        # The reader has judged the targets, on all the rows.
        settings["task"] = task_shown_by(training[1])
    return settings


@contextmanager
def _solver(config: Config) -> Iterator[RidgeSolver | None]:
    if config.get("cloud", "none") == "none":
        yield LocalRidgeSolver(config["precision"]) if "precision" in config else None
        return
    with _cloud(config) as cloud:
        options = _given(config, "protocol", "tolerance", "retries", "chunk_rows", "wire_bits")
        yield OutsourcedRidgeSolver(cloud, **options)


def _cloud(config: Config) -> Executor:
    urls = config["cloud"]
    if urls == "spawn":
        workers: dict[str, Any] = {"workers": 3} if config.get("protocol") == "sharing" else {}
        return spawn_cloud(**workers | _given(config, "transport", "workers", "timeout"))
    is_rpc = str(urls[0] if isinstance(urls, list) else urls).startswith("rpc:")
    tokens = [None if file == "none" else read_token(file) for file in _each(config, "token_file")]
    if (
        not tokens and not is_rpc
    ):  # a token in the environment is meant for other workers than RPC's
        tokens = [read_token(None)]
    cas = [None if file == "none" else file for file in _each(config, "ca")]
    token, ca = (
        values if len(values) > 1 else next(iter(values), None) for values in (tokens, cas)
    )
    return connect(urls, token=token, ca=ca, **_given(config, "timeout", "proxy", "patience"))


def _each(config: Config, name: str) -> list[str]:
    """The files of an option that takes one for all the workers, or one for each."""
    given = config.get(name, [])
    if isinstance(given, str) and not Path(given).expanduser().exists():
        return given.split(",")
    return [given] if isinstance(given, str) else given


def _given(config: Config, *names: str) -> dict[str, Any]:
    return {name: config[name] for name in names if name in config}
