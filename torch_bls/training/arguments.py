"""The arguments of one call to `fit`, `partial_fit` or `add_nodes`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_bls.data.inputs import InputForm, InputRule
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.tables.schema import TableOptions
from torch_bls.data.targets import ClassTargets
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.training.settings import Ridge, Settings, checked_ridge

_LIGHTEST = 1e-8


class FitCall(NamedTuple):
    """As the user gave them."""

    data: Any
    sample_weight: Any
    ridge: Ridge | None  # None keeps the model's
    validation: Any
    progress: bool | None


@dataclass(frozen=True)
class FitArguments:
    source: Source
    ridges: tuple[float, ...] | None  # None asks for an automatic one
    validation: Source | None
    progress: bool | None

    @classmethod
    def of_first_fit(cls, call: FitCall, settings: Settings) -> "FitArguments":
        return cls.checked(call, settings.ridge, None, settings.input_rule, settings.table_options)

    @classmethod
    def checked(
        cls,
        call: FitCall,
        own_ridge: Ridge,
        form: InputForm | None,
        rule: InputRule = "array",
        table: TableOptions | None = None,
    ) -> "FitArguments":
        """Looks into the data, so that what is plainly wrong is refused before any work."""
        data, sample_weight, ridge, validation, progress = call
        ridge = checked_ridge(own_ridge if ridge is None else ridge)
        ridges = None if isinstance(ridge, str) else ridge if isinstance(ridge, tuple) else (ridge,)
        if ridges and len(ridges) > 1 and validation is None:
            raise ValueError("A list of ridges needs validation= data to choose between them.")
        source = Source(data, sample_weight, form, rule, table)
        first_row = source.require_rows()
        if validation is not None:
            validation = Source(validation, form=source.form)
            _require_alike(first_row, validation.require_rows("The validation data"))
        return cls(source, ridges, validation, progress)

    def require_rows_to_mix(self, solver: RidgeSolver | None, class_weight: Any) -> None:
        """Refuse an increment that is too small to hide, before anything is sent."""
        least = solver.min_increment_rows if solver else 0
        weights, looked_at = class_weight if isinstance(class_weight, dict) else {}, least
        while least:
            held = self.source.count_up_to(looked_at)
            if (rows := _weighty_rows(self.source.peeked, weights)) >= least:
                return
            if held >= looked_at:
                looked_at = 2 * held
                continue
            raise ValueError(
                f"partial_fit got {rows} rows of any weight, fewer than "
                f"min_increment_rows={least}. So few would hardly be mixed, and the cloud could "
                "tell them apart. Collect more rows first, or lower min_increment_rows."
            )


def _weighty_rows(batches: Iterable[Rows], class_weight: dict[Any, float]) -> int:
    """A row that is far lighter than another hides it no better than a row of zeros does."""
    targets = ClassTargets(class_weight=class_weight)
    weights = np.concatenate([targets.encode(b)[1] if class_weight else b.weight for b in batches])
    return int((weights > _LIGHTEST * weights.max()).sum())


def _require_alike(training: Rows, validation: Rows) -> None:
    kinds = [(rows.y.dtype.kind == "U", rows.y[0].size) for rows in (training, validation)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The validation targets, such as {validation.y[0].tolist()!r}, are unlike the "
            f"training targets, such as {training.y[0].tolist()!r}. Give both in one form."
        )
