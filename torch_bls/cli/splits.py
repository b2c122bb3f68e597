"""The training, validation and test data that a config names."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch.utils.data import Subset

from torch_bls import checks
from torch_bls.auto.settings import Settings
from torch_bls.cli import shares
from torch_bls.cli.config import Config, suggestion
from torch_bls.cli.readers import series
from torch_bls.cli.readers.arrays import labelled_arrays, named_array
from torch_bls.cli.readers.images import LabelledImages, folder_split
from torch_bls.cli.readers.labelled import keyed_table, labelled_table, task_shown_by
from torch_bls.cli.readers.tables import is_table
from torch_bls.cli.readers.unpacked import STANDARD_INPUT
from torch_bls.data.judging_keys import Judging, KeyReader
from torch_bls.data.tables.frames import Frame
from torch_bls.data.tables.schema import position_of
from torch_bls.datasets.named import NAMES, named_split
from torch_bls.errors import warn
from torch_bls.model import BLS

# What the scored rows are to the model. Of "all" the rows of some data, that is not known.
Role = Literal["test", "validation", "training", "all"]

_TEST_SHARE = 0.2


@dataclass(frozen=True)
class Splits:
    """Each is an (X, y) pair or a Dataset."""

    train: Any
    validation: Any | None
    test: Any | None
    test_role: Role = "test"
    keys: np.ndarray | None = None  # the group or the time of each training row

    def judging_options(self, config: Config) -> dict[str, Any]:
        """For `fit`. A model must know a column of times by its name, to go on beyond them."""
        judging = _judging(config)
        if judging is None:
            return {}
        x = self.train[0]
        if judging.by == "time" and isinstance(judging.place, str) and isinstance(x, Frame):
            position = position_of(judging.place, x.names)
            if position is not None and x.schema.columns[position].kind in ("number", "date"):
                return {"time": judging.place}
        return {judging.by: self.keys}


def training_splits(config: Config, model: BLS | None = None) -> Splits:
    """`model` is one that the rows are to be added to."""
    path = _path(config)
    if _judging(config) is not None and (path is None or (path.is_dir() and not is_table(path))):
        raise ValueError(
            "--groups and --time are for a table, or a file of series or arrays. If --time has no "
            "column, put it after the data's name."
        )
    if path is not None and _has_rows(path, config):
        splits = _table_splits(path, config, model)
    elif given := sorted(config.keys() & {"target", "columns", "gaps"}):
        raise ValueError(f"--{given[0]} is for a table's columns, but the dataset is no table.")
    else:
        side = checks.whole_number("image_size", config.get("image_size", 32), minimum=1)
        shape = model.input_shape if model else (1 if config.get("grayscale") else 3, side, side)
        train = _split(config, "train", shape)
        test, role = _test_split(config, shape)
        validation = _split(config, "validation", shape)
        keys = None if path is None else _keys_beside(path, train, config)
        if test is not None:
            _warn_of_unused_share(config)
        elif "test_share" in config:
            train, test, keys = _held_out(train, keys, config)
        if test is None:  # rows that give the score must not choose the ridge too
            splits = Splits(train, None, validation, "validation", keys)
        else:
            splits = Splits(train, validation, test, role, keys)
    return _limited(splits, config)


def evaluation_split(config: Config, model: BLS) -> tuple[Any, Role]:
    """The test split, or all the data if it has none."""
    path = _path(config)
    if path is not None and _has_rows(path, config):
        test_path = Path(config.get("test", path)).expanduser()
        table = _table_for(model, test_path, config, learns=False)[:2]
        if "test" not in config:
            return table, "all"
        return table, _role_of_whole_test(config)
    shape = model.input_shape
    test, role = _test_split(config, shape)
    if test is not None:
        return test, role
    validation = _split(config, "validation", shape)
    if validation is not None:
        return validation, "validation"
    return _split(config, "train", shape), "all"


def scored_name(config: Config) -> str:
    """Of the data that gives the score, without the folders above it."""
    path = Path(config.get("test") or config.get("dataset", "mnist"))
    return "standard input" if path == STANDARD_INPUT else path.absolute().name


def input_paths(config: Config) -> list[Path]:
    """The files and folders that the data is read from."""
    paths = [Path(config["test"])] if "test" in config else []
    if (path := _path(config)) is not None:
        return [*paths, path]
    return [
        *paths,
        *_root(config).glob("*/raw"),
        *_root(config).glob("*/smallnorb-*"),
        *_root(config).glob("smallnorb-*"),
    ]


def settings_for_series(config: Config, training: Any) -> dict[str, str]:
    """What a file of series says to `fit`. Other data says nothing here."""
    path = _path(config)
    if path is None or not series.is_series(path, config):
        return {}
    return series.fit_settings(*training)


def _has_rows(path: Path, config: Config) -> bool:
    """Whether this is a table or a file of series, which have no splits of their own."""
    return is_table(path) or series.is_series(path, config)


def _may_convolve(config: Config) -> bool:
    """Whether the options leave `fit` free to read the rows as series."""
    names = config.keys() & {"features", "feature_nodes", "feature_activation", "normalise"}
    return Settings(**{name: config[name] for name in names}).input_rule != "array"


def _labelled_like(x: Any, path: Path, config: Config, task: str, classes: Any) -> Any:
    """The test file, read as the training inputs `x` were."""
    if isinstance(x, np.ndarray):
        return series.labelled_series(path, config, task, classes)
    return labelled_table(path, config, task, x.schema, classes)


def _table_for(
    model: BLS, path: Path, config: Config, learns: bool = True
) -> tuple[Any, np.ndarray, np.ndarray | None]:
    task = "regression" if model.classes is None else "classification"
    schema = model._predictor.form.schema
    if schema is not None and not learns:
        schema = schema.without_unused()
    classes = () if model.classes is None else model.classes.tolist()
    if series.is_series(path, config, model._predictor.form.columns):
        x, y = series.labelled_series(path, config, task, classes)
        return series.for_model(x, model._predictor.form, path), y, None
    return keyed_table(path, config, task, schema, classes, _judging(config) if learns else None)


def _table_splits(path: Path, config: Config, model: BLS | None) -> Splits:
    if "test" in config:
        _warn_of_unused_share(config)
    x: Any
    keys = None
    if model is None and series.is_series(path, config):
        x, y = series.labelled_series(path, config, config.get("task", "auto"))
        x = series.for_new_model(x, path, _may_convolve(config))
    elif model is None:
        task = config.get("task", "auto")
        x, y, keys = keyed_table(path, config, task, None, (), _judging(config))
    else:
        x, y, keys = _table_for(model, path, config)
        config = {"test_share": 0.0, **config}
    if keys is None:
        keys = _keys_beside(path, (x, y), config)
    if "test" in config:
        task = task_shown_by(y)
        classes = np.unique(y).tolist() if task == "classification" else ()
        test_path = Path(config["test"]).expanduser()
        try:
            test = _labelled_like(x, test_path, config, task, classes)
        except ValueError as error:
            raise ValueError(f"The test split does not fit the training data. {error}") from error
        return Splits((x, y), None, test, _role_of_whole_test(config), keys)
    train, held_out, keys = _held_out((x, y), keys, config)
    return Splits(train, None, held_out, keys=keys)


def _judging(config: Config) -> Judging | None:
    return Judging.checked(config.get("groups"), config.get("time"))


def _keys_beside(path: Path, data: Any, config: Config) -> np.ndarray | None:
    """The groups or times of the training rows, where they are no column of a table."""
    judging = _judging(config)
    if judging is None:
        return None
    rows = len(data[1])
    if judging.is_order:
        return np.arange(rows, dtype=np.float64)
    if path.suffix.lower() != ".npz":
        raise ValueError(f"--{judging.by} names a column, but {path} holds series.")
    name = str(judging.place)
    keys = KeyReader(judging.by).keys_of(named_array(path, name), f"The array {name!r}")
    if len(keys) != rows:
        raise ValueError(f"{path}: {name!r} has {len(keys):,} values for {rows:,} training rows.")
    return keys


def _held_out(
    data: Any, keys: np.ndarray | None, config: Config
) -> tuple[Any, Any | None, np.ndarray | None]:
    """The rows to train on, the share that is kept for the test, and the first ones' keys."""
    share = checks.real_number("test_share", config.get("test_share", _TEST_SHARE), allow_zero=True)
    if share >= 1:
        raise ValueError(f"test_share must be below 1, not {share}.")
    y = _targets(data)
    are_classes = y.dtype.kind != "f" and config.get("task") != "regression" and y.size == len(y)
    if keys is not None and config.get("time"):
        train, test = shares.last_share(keys, share)
    else:
        units = keys
        if units is None:
            units = shares.keys_of_copies(data, y, are_classes) if share else np.arange(len(y))
        train, test = shares.random_share(units, share, y if are_classes else None)
    if len(test) > max(len(train), 2 * share * len(y)):
        warn(
            f"The test has {len(test):,} of the {len(y):,} rows, far over its share of {share:g}, "
            "since rows of one group or time, and copies, stay together and every class is "
            "tested. To train on them all, pass --test-share 0."
        )
    held_out = _rows(data, test) if len(test) else None
    return _rows(data, train), held_out, None if keys is None else keys[train]


def _targets(data: Any) -> np.ndarray:
    if isinstance(data, LabelledImages):
        return np.array([label for _, label in data.samples])
    return data[1]


def _warn_of_unused_share(config: Config) -> None:
    if config.get("test_share"):
        warn("--test-share is not used, since the data has a test split already.")


def _limited(splits: Splits, config: Config) -> Splits:
    if not config.keys() & {"train_rows", "validation_rows"}:
        return splits
    data = splits.train
    count = len(data[1]) if isinstance(data, tuple) else len(data)
    held_out = checks.whole_number("validation_rows", config.get("validation_rows", 0))
    wanted = config.get("train_rows", max(1, count - held_out))
    if checks.whole_number("train_rows", wanted, minimum=1) + held_out > count:
        raise ValueError(
            f"The data has {count:,} training rows: too few for train_rows and validation_rows."
        )
    # The named data sets are mixed already; the user's own are often sorted by class.
    order = np.arange(count) if _name(config) else np.random.default_rng(0).permutation(count)
    keys = splits.keys
    if keys is not None and held_out:  # so that those are the last rows, or other groups
        by_key = keys.argsort(kind="stable")
        order = np.concatenate([order[~np.isin(order, by_key[-held_out:])], by_key[-held_out:]])
    validation = _rows(data, order[-held_out:]) if held_out else splits.validation
    keys = None if keys is None else keys[order[:wanted]]
    return Splits(_rows(data, order[:wanted]), validation, splits.test, splits.test_role, keys)


def _test_split(config: Config, shape: tuple[int, ...]) -> tuple[Any | None, Role]:
    if "test" not in config:
        return _split(config, "test", shape), "test"
    own = {**config, "dataset": config["test"]}
    test = _split(own, "test", shape)
    if test is not None:
        return test, "test"
    return _split(own, "train", shape), _role_of_whole_test(config)


def _role_of_whole_test(config: Config) -> Role:
    """Of all the rows that `test` names, which may be the training data again."""
    path = _path(config)
    test = Path(config["test"]).expanduser()
    if path is None or not (path.exists() and test.exists()):
        return "test"
    if test.samefile(path):
        return "training"
    are_images = path.is_dir() and test.is_dir() and not is_table(path)
    if are_images and _training_files(path) & _training_files(test):
        return "training"
    return "test"


def _training_files(folder: Path) -> set[Path]:
    images = folder_split(folder, "train", ())
    assert images is not None
    return {file.resolve() for file, _ in images.samples}


def _split(config: Config, split: str, shape: tuple[int, ...]) -> Any | None:
    path, is_train = _path(config), split == "train"
    if path is not None and path.is_dir():
        return folder_split(path, split, shape)
    if split == "validation":
        return None
    if path is not None:
        return labelled_arrays(path, is_train)
    return named_split(_name(config) or "", _root(config), is_train, config.get("download", True))


def _path(config: Config) -> Path | None:
    if _name(config):
        return None
    if not (path := Path(config["dataset"]).expanduser()).exists() and path != STANDARD_INPUT:
        hint = suggestion(config["dataset"], NAMES)
        raise ValueError(f"The dataset {config['dataset']!r} is no file, folder or name. {hint}")
    return path


def _root(config: Config) -> Path:
    return Path(config.get("root") or os.environ.get("TORCH_BLS_DATA") or "data").expanduser()


def _name(config: Config) -> str | None:
    name = config.get("dataset", "mnist").lower()
    return name if name in NAMES else None


def _rows(data: Any, indices: np.ndarray) -> Any:
    if isinstance(data, tuple):
        return tuple(part[indices] for part in data)
    return Subset(data, indices.tolist())
