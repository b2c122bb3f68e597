"""What the user asks of a fit. `torch_bls.fit` documents each field."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torch_bls import checks
from torch_bls.auto.options import ModelOptions
from torch_bls.data.inputs import InputRule
from torch_bls.data.tables.schema import TableOptions
from torch_bls.data.targets import TASKS
from torch_bls.ridge.solver import RidgeSolver

Ridge = float | str | Iterable[float]
GramRows = int | str | None


@dataclass(frozen=True, kw_only=True)
class Settings(ModelOptions):
    ridge: Ridge = "auto"
    gram_rows: GramRows = None
    keep_rows: bool = True
    task: str = "auto"
    class_weight: Mapping[Any, float] | str | None = None
    solver: RidgeSolver | None = None
    seed: int | None = None
    columns: Mapping[Any, str] | None = None
    gaps: Any = None
    dtype: torch.dtype = torch.float32
    device: torch.device | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("task", self.task, TASKS)
        check_solver(self.solver)
        self._check_keep_rows()
        if self.columns is not None or self.gaps is not None:
            table = self.table_options
            object.__setattr__(self, "columns", dict(table.kinds))
            object.__setattr__(self, "gaps", list(table.gaps))
        if self.seed is not None:
            object.__setattr__(self, "seed", checks.whole_number("seed", self.seed))
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {self.dtype!r}.")
        object.__setattr__(self, "ridge", checked_ridge(self.ridge))
        object.__setattr__(self, "gram_rows", _checked_gram_rows(self.gram_rows))
        object.__setattr__(self, "class_weight", _checked_class_weight(self.class_weight))

    def _check_keep_rows(self) -> None:
        if not isinstance(self.keep_rows, bool):
            raise TypeError(f"keep_rows must be True or False, not {self.keep_rows!r}.")
        if not (self.keep_rows or self.solver is None or self.solver.takes_sums):
            raise ValueError(
                "keep_rows=False cannot go with the paper's protocol, which holds every row to "
                "check its answers. Use the default protocol, or sharing."
            )

    @property
    def table_options(self) -> TableOptions:
        return TableOptions.checked(self.columns, self.gaps)

    @property
    def input_rule(self) -> InputRule:
        if self.has_backbone:
            return "backbone"
        if not self.may_convolve or self.normalise == "column":
            return "array"
        return "series" if self.features == "conv" else "auto"


def check_solver(solver: object) -> None:
    if solver is not None and not isinstance(solver, RidgeSolver):
        raise TypeError(
            f"solver must be a LocalRidgeSolver or an OutsourcedRidgeSolver, not {solver!r}. "
            "To use a cloud, pass solver=OutsourcedRidgeSolver(cloud)."
        )


def checked_ridge(ridge: Any) -> float | str | tuple[float, ...]:
    if isinstance(ridge, str):
        if ridge != "auto":
            raise ValueError(f"ridge must be 'auto', a number or a list of them, not {ridge!r}.")
        return ridge
    ridge = _plain(ridge)
    if not isinstance(ridge, Iterable):
        return checks.real_number("ridge", ridge, allow_zero=True)
    ridges = {checks.real_number("each ridge", value, allow_zero=True) for value in ridge}
    if not ridges:
        raise ValueError("The list of ridges is empty. Give at least one, or ridge='auto'.")
    return tuple(sorted(ridges))


def _checked_gram_rows(gram_rows: Any) -> GramRows:
    if gram_rows is None:
        return None
    if not isinstance(gram_rows, str):
        return checks.whole_number("gram_rows", gram_rows, minimum=1)
    if gram_rows != "auto":
        raise ValueError(f"gram_rows must be 'auto', a number of rows or None, not {gram_rows!r}.")
    return gram_rows


def _checked_class_weight(weights: Any) -> dict[Any, float] | str | None:
    if weights is None or (isinstance(weights, str) and weights == "balanced"):
        return weights
    if not isinstance(weights, Mapping):
        raise ValueError(
            f"class_weight must be 'balanced' or a dict from label to weight, not {weights!r}."
        )
    checked = {}
    for label, weight in weights.items():
        name = f"class_weight[{label!r}]"
        checked[_plain(label)] = checks.real_number(name, _plain(weight), allow_zero=True)
    return checked


def _plain(value: Any) -> Any:
    """Python's own numbers and lists in place of NumPy's and torch's."""
    return value.tolist() if hasattr(value, "tolist") else value
