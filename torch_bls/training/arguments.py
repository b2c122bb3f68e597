"""The arguments of one call to `fit`, `partial_fit` or `add_nodes`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch_bls.data.inputs import InputForm, InputRule
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.training.settings import Ridge, Settings, checked_ridge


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
        return cls.checked(call, settings.ridge, None, settings.input_rule)

    @classmethod
    def checked(
        cls, call: FitCall, own_ridge: Ridge, form: InputForm | None, rule: InputRule = "array"
    ) -> "FitArguments":
        """Looks into the data, so that what is plainly wrong is refused before any work."""
        data, sample_weight, ridge, validation, progress = call
        ridge = checked_ridge(own_ridge if ridge is None else ridge)
        ridges = None if isinstance(ridge, str) else ridge if isinstance(ridge, tuple) else (ridge,)
        if ridges and len(ridges) > 1 and validation is None:
            raise ValueError("A list of ridges needs validation= data to choose between them.")
        source = Source(data, sample_weight, form, rule)
        first_row = source.require_rows()
        if validation is not None:
            validation = Source(validation, form=source.form)
            _require_alike(first_row, validation.require_rows("The validation data"))
        return cls(source, ridges, validation, progress)

    def require_rows_to_mix(self, solver: RidgeSolver | None) -> None:
        """Refuse an increment that is too small to hide, before anything is sent."""
        least = solver.min_increment_rows if solver else 0
        if (rows := self.source.count_up_to(least)) < least:
            raise ValueError(
                f"partial_fit got {rows} rows, fewer than min_increment_rows={least}. So few would "
                "hardly be mixed, and the cloud could tell them apart. Collect more rows first, or "
                "lower min_increment_rows."
            )


def _require_alike(training: Rows, validation: Rows) -> None:
    kinds = [(rows.y.dtype.kind == "U", rows.y[0].size) for rows in (training, validation)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The validation targets, such as {validation.y[0].tolist()!r}, are unlike the "
            f"training targets, such as {training.y[0].tolist()!r}. Give both in one form."
        )
