"""Print a saved model's predictions, one line for each row or image."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_bls.cli.arguments import add_model_arguments, usable_device
from torch_bls.cli.array_files import input_array
from torch_bls.cli.images import image_files, read_image
from torch_bls.model import BLS, load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "inputs", nargs="+", type=Path, help=".npz or .npy files, images, or folders of images"
    )


def run(arguments: argparse.Namespace) -> None:
    model = load(arguments.model, device=usable_device(arguments.device))
    results = [result for path in arguments.inputs for result in _predictions(model, path)]
    if arguments.json:
        files, predictions = [file for file, _ in results], [value for _, value in results]
        print(json.dumps({"predictions": predictions, "files": files if any(files) else None}))
        return
    for file, value in results:
        print(*([file] if file else []), *(value if isinstance(value, list) else [value]), sep="\t")


def _predictions(model: BLS, path: Path) -> Iterator[tuple[str | None, Any]]:
    """Each prediction, with its file if it is an image's."""
    if path.suffix.lower() in (".npz", ".npy"):
        yield from ((None, value) for value in model.predict(input_array(path)).tolist())
        return
    files = image_files(path) if path.is_dir() else [path]
    if not files:
        raise ValueError(f"There are no images in {path}.")
    for file in files:
        yield str(file), model.predict(read_image(file, model.input_shape)[None]).tolist()[0]
