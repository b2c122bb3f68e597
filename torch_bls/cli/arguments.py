"""Flags that several commands share."""

import argparse
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

import torch

from torch_bls.cli.config import OPTIONS, READING, Config, Option, read_config, starts_like_config
from torch_bls.cli.readers.series import is_series
from torch_bls.cli.readers.tables import is_table

_TITLE_BY_SECTION = {
    "data": "data",
    "model": "model",
    "conv": "convolutional features",
    "solver": "solver and cloud",
    "output": "output",
}
_TABLE_OPTIONS = ("target", "columns", "gaps", *READING)
_IMAGE_OPTIONS = ("image_size", "grayscale")


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a similar flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-bls: error: {message} (see {self.prog} --help)\n")


def add_examples(parser: argparse.ArgumentParser, usage: str, *examples: str) -> None:
    """`usage` takes the place of argparse's own, which would list every flag a second time."""
    parser.usage = f"%(prog)s {usage}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    lines = [f"  {parser.prog} {example}" for example in examples]
    parser.description = "\n".join([parser.description or "", "", "examples:", *lines])


def add_json_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_report_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="write a page of scores and plots"
    )


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a file from `train --save` or model.save")
    parser.add_argument("--device", default="cpu", help="where to run (default: cpu)")


def add_option_flags(
    parser: argparse.ArgumentParser, names: Collection[str] | None = None
) -> dict[str, argparse._ArgumentGroup]:
    """The groups of the help, by title."""
    groups = {}
    for option in OPTIONS:
        if names is None or option.name in names:
            title = _group_title(option)
            if title not in groups:
                groups[title] = parser.add_argument_group(title)
            flag = "--" + option.name.replace("_", "-")
            groups[title].add_argument(flag, help=option.help, **_parsing(option))
    return groups


def merged_config(arguments: argparse.Namespace) -> Config:
    """The config file, if there is one, under the flags."""
    flags = {option.name: getattr(arguments, option.name, None) for option in OPTIONS}
    if (path := arguments.config) and path.suffix.lower() != ".toml" and _is_data(path):
        if flags["dataset"]:
            raise ValueError(f"{path} and --dataset both name the data. Give only one.")
        flags["dataset"], arguments.dataset, arguments.config = str(path), str(path), None
    config = read_config(arguments.config) if arguments.config else {}
    if flags["columns"]:
        flags["columns"] = config.get("columns", {}) | dict(flags["columns"] or ())
    return config | {name: value for name, value in flags.items() if value is not None}


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # torch raises a different type for each kind of device
        reason = str(error).splitlines()[0][:120]
        raise ValueError(f"The device {name!r} cannot be used ({reason}). Try cpu.") from error
    return device


def _group_title(option: Option) -> str:
    if option.name in _TABLE_OPTIONS:
        return "tables"
    if option.name in _IMAGE_OPTIONS:
        return "image folders"
    return _TITLE_BY_SECTION[option.section]


def _parsing(option: Option) -> dict[str, Any]:
    if option.kinds == (bool,):
        return {"action": argparse.BooleanOptionalAction}
    if option.kinds == (dict,):
        return {"type": _pairs, "action": "extend", "metavar": "NAME=KIND[,...]"}
    if option.name == "gaps":
        return {"type": lambda text: text.split(","), "action": "extend", "metavar": "A[,B...]"}
    if option.name in ("token_file", "ca"):  # a path may hold a comma, so these are split later
        return {"metavar": "FILE[,FILE...]"}
    if list in option.kinds:
        return {"type": _comma_separated, "metavar": "A[,B...]"}
    if option.name == "time":
        return {"nargs": "?", "const": True, "metavar": "COLUMN"}
    if option.name == "gram_rows":
        return {"type": _whole_number_or_text, "metavar": "N|auto"}
    kind = option.kinds[0]
    return {"type": kind, "metavar": {int: "N", float: "X", str: "TEXT"}[kind]}


def _is_data(path: Path) -> bool:
    """Whether data stands in a config's place. A config may have any name, and come by a pipe."""
    if path.is_fifo():
        return False
    if path.suffix.lower() == ".txt" and path.is_file():
        return not starts_like_config(path)
    return (
        path.is_dir()
        or is_table(path)
        or path.suffix.lower() in (".npz", ".ts")
        or is_series(path, {})
    )


def _pairs(text: str) -> list[tuple[str, str]]:
    if not re.fullmatch(r".+=\s*\w+\s*", text, re.DOTALL):
        raise argparse.ArgumentTypeError(f"write NAME=KIND, as in zip=category, not {text!r}")
    return re.findall(r"\s*(.+?)\s*=\s*(\w+)\s*(?:,|$)", text, re.DOTALL)


def _comma_separated(text: str) -> Any:
    items = [_number_or_text(item.strip()) for item in text.split(",")]
    return items if len(items) > 1 else items[0]


def _whole_number_or_text(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
