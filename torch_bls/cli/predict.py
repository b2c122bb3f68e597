"""Print or write a saved model's predictions, one line for each row or image."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_bls.cli.arguments import (
    add_model_arguments,
    add_option_flags,
    merged_config,
    usable_device,
)
from torch_bls.cli.config import Config
from torch_bls.cli.outputs import require_new_place, write_csv
from torch_bls.cli.terminal import printable, say
from torch_bls.data.files.arrays import input_array
from torch_bls.data.files.images import image_files, read_image, require_image_shape
from torch_bls.data.files.tables import is_table, read_table
from torch_bls.model import BLS, load
from torch_bls.ridge.gram import spans

_IMAGES_AT_ONCE = 64


class _Result(NamedTuple):
    file: str | None  # if it is an image's
    prediction: Any
    probabilities: list[float]

    @property
    def values(self) -> list[Any]:
        return self.prediction if isinstance(self.prediction, list) else [self.prediction]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        help="tables, .npz or .npy files, images, or folders of images",
    )
    parser.add_argument("--output", type=Path, metavar="FILE", help="write CSV to this file")
    parser.add_argument("--probabilities", action="store_true", help="add each class's probability")
    add_option_flags(parser, ("decimal", "date_order"))
    parser.set_defaults(config=None)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output:
        require_new_place("--output", arguments.output, [arguments.model, *arguments.inputs])
    model, config = (
        load(arguments.model, device=usable_device(arguments.device)),
        merged_config(arguments),
    )
    results: list[_Result] = []
    unread: list[Path] = []
    for path in arguments.inputs:
        for files, x in _batches(model, path, config, unread):
            predictions = model.predict(x).tolist()
            chances: list[list[float]] = [[]] * len(predictions)
            if arguments.probabilities:
                chances = model.predict_proba(x).reshape(len(predictions), -1).tolist()
            results += map(_Result, files or [None] * len(predictions), predictions, chances)
    if results or not unread:
        _deliver(results, model, arguments)
    if unread:
        raise ValueError(
            f"{len(unread):,} image(s) could not be read; {len(results):,} were predicted."
        )


def _batches(
    model: BLS, path: Path, config: Config, unread: list[Path]
) -> Iterator[tuple[list[Any], Any]]:
    if path.suffix.lower() in (".npz", ".npy"):
        yield [], input_array(path)
        return
    if is_table(path):
        yield [], read_table(path, config, model.recipe.get("columns", {}), has_target=False)
        return
    require_image_shape(model.input_shape)
    if not (files := image_files(path) if path.is_dir() else [path]):
        raise ValueError(f"There are no images in {path}.")
    for low, high in spans(len(files), _IMAGES_AT_ONCE):
        images = {}
        for file in files[low:high]:
            try:
                images[str(file)] = read_image(file, model.input_shape)
            except ValueError as error:
                say("warning", error)
                unread.append(file)
        if images:
            yield list(images), torch.stack(list(images.values()))


def _deliver(results: list[_Result], model: BLS, arguments: argparse.Namespace) -> None:
    has_files = any(result.file for result in results)
    if arguments.output:
        outputs = model.weight.shape[1] if model.classes is None else 1
        names = ["prediction"] if outputs == 1 else [f"prediction_{i + 1}" for i in range(outputs)]
        if arguments.probabilities:
            labels = range(1, outputs + 1) if model.classes is None else model.classes.tolist()
            names += [f"probability_{label}" for label in labels]
        rows = ([r.file] * has_files + r.values + r.probabilities for r in results)
        write_csv(arguments.output, ["file"] * has_files + names, rows)
    if arguments.json:
        files, predictions = [r.file for r in results], [r.prediction for r in results]
        answer = {"predictions": predictions, "files": files if has_files else None}
        if arguments.probabilities:
            answer["probabilities"] = [result.probabilities for result in results]
        print(json.dumps(answer))
    elif not arguments.output:
        for result in results:
            parts = [result.file] * bool(result.file) + result.values + result.probabilities
            print(*map(printable, parts), sep="\t")
