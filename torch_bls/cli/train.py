"""Train a model, score it on the test split, and save it."""

import argparse
import dataclasses
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_bls import checks
from torch_bls.cli import scoring
from torch_bls.cli.arguments import add_json_flag, add_option_flags, merged_config, usable_device
from torch_bls.cli.config import Config, section_of
from torch_bls.cli.splits import read_split, training_splits
from torch_bls.cloud.client.connection import connect
from torch_bls.cloud.messages import Executor
from torch_bls.cloud.spawn import spawn_cloud
from torch_bls.cloud.tokens import read_token
from torch_bls.data.source import Source
from torch_bls.files import require_writable
from torch_bls.model import fit
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.features import FEATURE_METHODS
from torch_bls.outsourcing.solver import OutsourcedRidgeSolver
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.solver import RidgeSolver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", type=Path, help="a TOML file; flags override its keys")
    add_json_flag(parser)
    add_option_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    config = merged_config(arguments)
    if "save" in config:
        require_writable(Path(config["save"]))  # now, and not after the training
    training, validation = training_splits(config)
    test = read_split(config, train=False)
    settings = _model_settings(config, training)
    with _solver(config) as solver:
        start = time.perf_counter()
        model = fit(training, validation=validation, solver=solver, **settings)
        seconds = time.perf_counter() - start
        model.drop_training_state()
    if "save" in config:
        model.save(config["save"])
    scores = None if test is None else scoring.score(model, test)
    assert model.report is not None
    if arguments.json:
        report = dataclasses.asdict(model.report)
        result = {"test": scores, "seconds": seconds, "report": report, "saved": config.get("save")}
        print(json.dumps(result))
        return
    print(scoring.describe(scores) if scores else f"{'score':<14}none: the data has no test split")
    print(model.report)
    print(f"{'saved':<14}{config.get('save', 'no; pass --save FILE to keep the model')}")


def _model_settings(config: Config, training: Any) -> dict[str, Any]:
    settings = section_of(config, "model")
    settings["device"] = usable_device(settings.get("device", "cpu"))
    features = settings.get("features", "auto")
    if checks.one_of("features", features, ("auto", *FEATURE_METHODS, "conv")) == "conv":
        shape = Source(training).require_rows().x.shape[1:]
        channels = shape[0] if len(shape) == 3 else 1
        conv = section_of(config, "conv")
        settings["features"] = ConvFeatureLayer(channels, seed=config.get("seed"), **conv)
    return settings


@contextmanager
def _solver(config: Config) -> Iterator[RidgeSolver]:
    if config.get("cloud", "none") == "none":
        yield LocalRidgeSolver(**_given(config, "precision"))
        return
    with _cloud(config) as cloud:
        options = _given(config, "protocol", "tolerance", "retries", "chunk_rows")
        yield OutsourcedRidgeSolver(cloud, **options)


def _cloud(config: Config) -> Executor:
    urls = config["cloud"]
    if urls == "spawn":
        return spawn_cloud(**_given(config, "transport", "workers", "timeout"))
    is_rpc = str(urls[0] if isinstance(urls, list) else urls).startswith("rpc:")
    # A token in the environment is meant for other workers than these.
    token = None if is_rpc and "token_file" not in config else read_token(config.get("token_file"))
    return connect(urls, token=token, **_given(config, "ca", "timeout"))


def _given(config: Config, *names: str) -> dict[str, Any]:
    return {name: config[name] for name in names if name in config}
