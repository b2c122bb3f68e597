"""The `--report` flag: checked before the work, and carried out after it."""

import importlib
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_bls.cli.answers import Answers
from torch_bls.cli.outputs import require_new_place
from torch_bls.cli.scoring import Scores
from torch_bls.files import replacing, require_writable
from torch_bls.model import BLS


def require_possible(path: Path, other_files: Iterable[Path | str]) -> None:
    """`other_files` are those that the command reads or writes."""
    # Someone who takes the flag for a switch must not lose the file that follows it.
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report writes a web page, but {path} is not named so. Add .html.")
    others = [Path(file).expanduser() for file in other_files]
    require_new_place("--report", path, others)
    real = require_writable(path)
    if real in [file.resolve() for file in others]:
        raise ValueError(f"--report {path} would overwrite the model. Name another file.")
    try:
        tempfile.TemporaryFile(dir=real.parent).close()  # permissions do not tell everything
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise ValueError(
            f"--report needs matplotlib ({error}). Install it: pip install 'torch-bls[report]'"
        ) from error


def write(path: Path, name: str, model: BLS, data: Any, answers: Answers, scores: Scores) -> None:
    """`name` is that of the data."""
    from torch_bls.cli.report import page  # here, since matplotlib is optional and slow to import

    text = page.page(name, model, data, answers, scores)
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
