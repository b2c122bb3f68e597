"""The settings of `torch-bls train`: one table of options, for TOML files and for flags."""

import difflib
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from torch_bls.files import read_text

Config = dict[str, Any]  # by option name; an option that was not given is absent

_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "a string in quotes",
    bool: "true or false",
}


@dataclass(frozen=True)
class Option:
    section: str
    name: str
    kinds: tuple[type, ...]  # with `list`, several of the others are taken too
    help: str


_TABLE: dict[str, dict[str, tuple[Any, str]]] = {
    "data": {
        "dataset": (
            str,
            "mnist (default), fashion-mnist, kmnist, qmnist, emnist-SPLIT, smallnorb, "
            "a table (CSV, TSV, JSON lines, .xlsx, Parquet, - for standard input), series (.ts, "
            "UCR .tsv), an .npz file, or an image folder",
        ),
        "target": (str, "the column of a table to predict"),
        "test": (str, "a file or folder to score on"),
        "test_share": (
            float,
            "held out if there is no test split (default: 0.2 of a table or series, else 0)",
        ),
        "groups": (str, "the column, or an .npz file's array, of people or devices to judge by"),
        "time": (str | bool, "the column or array of times to judge by; alone, the rows' order"),
        "decimal": (str, "a table's decimal mark, where it is not plain: . or ,"),
        "date_order": (str, "of a table's dates, where it is not plain: dmy or mdy"),
        "columns": (dict, "kinds for columns: number, category, date, text or ignore"),
        "gaps": (str | float | list, "further words or numbers that mean a gap"),
        "encoding": (str, "of a table's text (default: UTF-8 or UTF-16, else Windows-1252)"),
        "sheet": (str | int, "of a workbook, by name or from 1 (default: the first visible one)"),
        "root": (str, "where named data sets are kept (default: $TORCH_BLS_DATA, or ./data)"),
        "download": (bool, "download a named data set that is missing (default: yes)"),
        "train_rows": (int, "train on only this many rows"),
        "validation_rows": (int, "hold out this many training rows to compare ridges on"),
        "image_size": (int, "the side to which a folder's images are resized (default: 32)"),
        "grayscale": (bool, "read a folder's images in one channel (default: no)"),
    },
    "model": {
        "resume": (str, "add the rows to this model, which was saved with --training-state"),
        "feature_nodes": (int, "default: chosen from the data"),
        "enhancement_nodes": (int, "default: about 5000 nodes in all"),
        "features": (str, "auto (default), sparse, random, orthogonal or conv"),
        "feature_activation": (str, "linear (default), tanh, sigmoid, relu, gelu or sin"),
        "enhancement_activation": (str, "the same choices, or auto (default)"),
        "normalise": (str, "auto (default), sample, column, channel, shared or none"),
        "ridge": (
            float | str | list,
            "auto (default), a number, or several to compare on validation rows",
        ),
        "gram_rows": (
            int | str,
            "sum only this many rows, or auto; the others correct the weights (default: all)",
        ),
        "task": (str, "auto (default), classification, regression or multilabel"),
        "class_weight": (str, "balanced, to give every class the same total weight"),
        "seed": (int, "fixes the layers, never the keys"),
        "device": (str, "where the nodes are computed (default: cpu)"),
    },
    "conv": {
        "filters": (int, "for conv features (default: 128)"),
        "kernel_size": (int, "a filter's side (default: 7)"),
        "pool": (int, "pooled windows along each side (default: 5)"),
        "stride": (int, "the step between a filter's places (default: 1)"),
        "both_signs": (bool, "also pool each filter's negative (default: no)"),
        "contrast": (bool, "normalise each patch's contrast, for photographs (default: no)"),
        "shrink": (int, "first average squares of this many pixels a side (default: 1)"),
        "mirror": (bool, "average with the mirrored image, for photographs (default: no)"),
        "deskew": (bool, "centre and straighten strokes first (default: no)"),
    },
    "solver": {
        "cloud": (str | list, "none (default), spawn, or the URLs of workers"),
        "precision": (str, "of a local solve: double or mixed (default: mixed for convolutions)"),
        "protocol": (str, "of an outsourced solve: rotation (default), sharing or paper"),
        "wire_bits": (int, "4, 8, 16, 32 or 64 a value (default: 8 where that is harmless)"),
        "tolerance": (float, "the largest certified relative error (default: 1e-4)"),
        "retries": (int, "how often a rejected answer is asked for again (default: 2)"),
        "chunk_rows": (int, "rows mixed and sent at once (default: 4096)"),
        "transport": (str, "of spawned workers: rpc (default, where torch has it) or http"),
        "workers": (int, "how many workers to spawn (default: 1, or 3 for sharing)"),
        "token_file": (
            str | list,
            "the bearer token's file, or one for each URL (default: $TORCH_BLS_TOKEN)",
        ),
        "ca": (str | list, "a PEM file to check certificates against, or one for each URL"),
        "proxy": (str, "http://host:port, to tunnel HTTPS through"),
        "patience": (float, "seconds to wait out an outage (default: ten times the timeout)"),
        "timeout": (float, "seconds of silence after which a connection has failed (default: 30)"),
    },
    "output": {
        "save": (str, "write the model to this file"),
        "training_state": (bool, "also save what --resume needs (default: only when resuming)"),
    },
}
OPTIONS = [
    Option(section, name, get_args(kinds) or (kinds,), meaning)
    for section, options in _TABLE.items()
    for name, (kinds, meaning) in options.items()
]
READING = ("decimal", "date_order", "encoding", "sheet")  # how a table's file is read
_BY_NAME = {option.name: option for option in OPTIONS}
_SECTIONS = list(_TABLE)
# A whole line, or an end of one with no quote in it, so never a part of a one-line string.
_COMMENT = re.compile(rb"""^[ \t]*#[^\r\n]*|#[^"'\r\n]*(?=\r?$)""", re.MULTILINE)
_CONFIG_LINE = re.compile(r"\[[\w. ]+\]\s*(#.*)?|(?!sep=)[\w.-]+\s*=.*")
_HEAD_BYTES = 2**16  # in which a config's first line is looked for


def read_config(path: Path) -> Config:
    try:
        document = tomllib.loads(read_text(path, skip=_COMMENT))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, and a path with "
            "backslashes in single ones."
        ) from error
    config: Config = {}
    for section, table in document.items():
        if section in _BY_NAME and not isinstance(table, dict):
            raise ValueError(f"{path}: put {section} under [{_BY_NAME[section].section}].")
        if section not in _SECTIONS or not isinstance(table, dict):
            names = _SECTIONS if isinstance(table, dict) else [*_BY_NAME, *_SECTIONS]
            raise ValueError(
                f"{path}: there is no section [{section}]. {suggestion(section, names)}"
            )
        for name, value in table.items():
            config[name] = _checked(path, section, name, value)
    return config


def starts_like_config(path: Path) -> bool:
    """Whether the first line that is no comment is a section or a key; or all are comments."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    text = head.replace(b"\0", b"").decode("ascii", "ignore")  # which suits UTF-16 and its mark too
    for line in map(str.strip, text.splitlines()):
        if line and not line.startswith("#"):
            return _CONFIG_LINE.fullmatch(line) is not None
    return bool(text.strip())


def section_of(config: Config, section: str) -> dict[str, Any]:
    return {name: value for name, value in config.items() if _BY_NAME[name].section == section}


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are {', '.join(choices)}."


def _checked(path: Path, section: str, name: str, value: Any) -> Any:
    option = _BY_NAME.get(name)
    if option is None:
        known = difflib.get_close_matches(name.lower(), _BY_NAME) or [
            other.name for other in OPTIONS if other.section == section
        ]
        raise ValueError(f"{path}: [{section}] has no key {name!r}. {suggestion(name, known)}")
    if option.section != section:
        raise ValueError(f"{path}: put {name} under [{option.section}], not [{section}].")
    if option.kinds == (dict,):
        if not isinstance(value, dict) or not all(isinstance(v, str) for v in value.values()):
            raise ValueError(f'{path}: {name} must be like {{zip = "category"}}, not {value!r}.')
        return value
    kinds = (*option.kinds, int) if float in option.kinds else option.kinds
    items = value if list in kinds and isinstance(value, list) and value else [value]
    if any(type(item) not in _KINDS.keys() & kinds for item in items):
        expected = " or ".join(_KINDS[kind] for kind in option.kinds if kind is not list)
        raise ValueError(f"{path}: {name} must be {expected}, not {value!r}.")
    if "" in items:
        raise ValueError(f"{path}: {name} is empty. Give it a value, or remove the line.")
    if any(isinstance(item, str) and any(letter < " " for letter in item) for item in items):
        raise ValueError(
            f"{path}: {name} holds a control character. "
            "Put a path with backslashes in single quotes."
        )
    return value
