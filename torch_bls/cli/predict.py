"""Print or write a saved model's predictions, one line for each row or image."""

import argparse
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_bls.cli.arguments import (
    add_examples,
    add_json_flag,
    add_model_arguments,
    add_option_flags,
    merged_config,
    usable_device,
)
from torch_bls.cli.config import READING, Config
from torch_bls.cli.outputs import csv_rows, json_lists, require_new_place
from torch_bls.cli.readers import series
from torch_bls.cli.readers.arrays import input_array
from torch_bls.cli.readers.images import image_files, read_image, require_image_shape
from torch_bls.cli.readers.tables import is_table, table_blocks
from torch_bls.cli.readers.unpacked import name_of
from torch_bls.cli.terminal import printable, say
from torch_bls.data.tables.frames import Frame
from torch_bls.data.tables.schema import position_of
from torch_bls.data.tables.spellings import date_text
from torch_bls.errors import listed
from torch_bls.model import BLS, load
from torch_bls.ridge.gram import spans

_IMAGES_AT_ONCE = 64


class _Batch(NamedTuple):
    x: Any
    files: list[str] | None = None
    kept: list[list[Any]] | None = None  # by column


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_examples(
        parser, "MODEL INPUT... [flags]", "model.safetensors for-sale.csv --output prices.csv"
    )
    add_model_arguments(parser)
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        help="tables (- for standard input), series, .npz or .npy files, images, or folders",
    )
    output = parser.add_argument_group("output")
    add_json_flag(output)
    output.add_argument("--output", type=Path, metavar="FILE", help="write CSV to this file")
    output.add_argument("--probabilities", action="store_true", help="add each class's probability")
    output.add_argument(
        "--interval",
        type=float,
        metavar="COVERAGE",
        help="add a low and a high value, between which this share of targets lie, such as 0.9",
    )
    output.add_argument(
        "--unfamiliarity",
        action="store_true",
        help="add the share of ordinary new rows that look more familiar, from 0 to 1",
    )
    output.add_argument(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="copy this column of a table to the output; may be repeated",
    )
    add_option_flags(parser, READING)
    parser.set_defaults(config=None)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output:
        require_new_place("--output", arguments.output, [arguments.model, *arguments.inputs])
    model = load(arguments.model, device=usable_device(arguments.device))
    if arguments.interval is not None:  # refused before any output is begun
        model._predictor.margin(arguments.interval)
    if arguments.unfamiliarity:
        model._predictor.require_familiarity()
    config, keep = merged_config(arguments), arguments.keep
    if keep and (others := [path for path in arguments.inputs if not is_table(path)]):
        raise ValueError(f"--keep names a table's column, but {others[0]} is no table.")
    unread: list[Path] = []
    batches = (b for path in arguments.inputs for b in _batches(model, path, config, keep, unread))
    first = next(batches, None)
    rows = 0 if first is None else _deliver(chain([first], batches), model, arguments)
    if unread:
        raise ValueError(f"{len(unread):,} image(s) could not be read; {rows:,} were predicted.")


def _holds_images(path: Path) -> bool:
    if is_table(path) or path.suffix.lower() in (".npz", ".npy"):
        return False
    return not series.is_series(path, {})


def _batches(
    model: BLS, path: Path, config: Config, keep: list[str], unread: list[Path]
) -> Iterator[_Batch]:
    form = model._predictor.form
    if series.is_series(path, config, form.columns):
        if keep:
            raise ValueError(f"--keep names a table's column, but {path} holds series.")
        x = series.input_series(path, config, has_classes=model.classes is not None)
        yield _Batch(series.for_model(x, form, path))
    elif is_table(path):
        for frame in table_blocks(path, config, [*(form.columns or ()), *keep], form.schema):
            yield _table_batch(model, frame, keep, path)
    elif not _holds_images(path):
        yield _Batch(input_array(path))
    else:
        yield from _image_batches(model, path, unread)


def _table_batch(model: BLS, frame: Frame, keep: list[str], path: Path) -> _Batch:
    places = {name: position_of(name, frame.names) for name in keep}
    if missing := [name for name, place in places.items() if place is None]:
        raise ValueError(f"{path} has no column {missing[0]!r}, only {listed(frame.names, 100)}.")
    kept = [frame.columns[places[name] or 0].objects() for name in keep]
    schema = model._predictor.form.schema
    if schema is not None:
        return _Batch(schema.without_unused().typed(frame, name_of(path)), kept=kept)
    read = [place for place in range(len(frame.names)) if place not in places.values()]
    inputs = Frame([frame.names[p] for p in read], [frame.columns[p] for p in read], frame.origin)
    return _Batch(inputs, kept=kept)


def _image_batches(model: BLS, path: Path, unread: list[Path]) -> Iterator[_Batch]:
    if not path.exists():
        raise ValueError(f"There is no file or folder {path}.")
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
            yield _Batch(torch.stack(list(images.values())), list(images))


def _deliver(batches: Iterator[_Batch], model: BLS, arguments: argparse.Namespace) -> int:
    """The number of rows."""
    has_files, keep, count = any(map(_holds_images, arguments.inputs)), arguments.keep, 0
    keys = ["predictions", *["files"] * has_files, *["kept"] * bool(keep)]
    keys += ["probabilities"] * arguments.probabilities
    has_interval = arguments.interval is not None
    keys += ["low", "high"] * has_interval
    last_names = ["unfamiliarity"] * arguments.unfamiliarity
    keys += last_names
    with ExitStack() as stack:
        extend = write = None
        if arguments.json:
            extend = stack.enter_context(json_lists(keys, {} if has_files else {"files": None}))
        if arguments.output:
            write = stack.enter_context(csv_rows(arguments.output))
            names = _output_names(model, arguments.probabilities, has_interval)
            write([*["file"] * has_files, *keep, *names, *last_names])
        elif not arguments.json:
            write = _print_row
        for batch in batches:
            predictions = _shown(model, model.predict(batch.x))
            ends: dict[str, list[Any]] = {}
            if has_interval:
                low, high = model.predict_interval(batch.x, arguments.interval)
                ends = {"low": _shown(model, low), "high": _shown(model, high)}
            rows = len(predictions)
            chances: list[list[float]] = [[]] * rows
            if arguments.probabilities and rows:
                chances = model.predict_proba(batch.x).reshape(rows, -1).tolist()
            last = {name: model.unfamiliarity(batch.x).tolist() for name in last_names}
            files: list[Any] = batch.files or [None] * rows
            kept = list(zip(*batch.kept, strict=True)) if batch.kept else [()] * rows
            if extend and rows:
                records = [dict(zip(keep, cells, strict=True)) for cells in kept]
                extend(
                    predictions=predictions,
                    files=files,
                    kept=records,
                    probabilities=chances,
                    **ends,
                    **last,
                )
            if write:
                for row in range(rows):
                    values: list[Any] = []
                    for column in (predictions, *ends.values()):
                        values += column[row] if isinstance(column[row], list) else [column[row]]
                    values += [*chances[row], *(column[row] for column in last.values())]
                    write([*[files[row]] * has_files, *kept[row], *values])
            count += rows
    return count


def _shown(model: BLS, predictions: Any) -> list[Any]:
    values = predictions.tolist()
    schema = model._predictor.form.schema
    if schema and schema.target and schema.target.kind == "date":
        return [date_text(seconds, schema.target.has_time) for seconds in values]
    return values


def _output_names(model: BLS, has_probabilities: bool, has_interval: bool) -> list[str]:
    outputs = model.weight.shape[1] if model.classes is None else 1
    suffixes = [""] if outputs == 1 else [f"_{i + 1}" for i in range(outputs)]
    kinds = ["prediction", "low", "high"] if has_interval else ["prediction"]
    names = [kind + suffix for kind in kinds for suffix in suffixes]
    labels = range(1, outputs + 1) if model.classes is None else model.classes.tolist()
    return names + [f"probability_{label}" for label in labels] * has_probabilities


def _print_row(row: Iterable[Any]) -> None:
    print(*("" if cell is None else printable(cell) for cell in row), sep="\t")
