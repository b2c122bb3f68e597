"""The sums of a ridge problem as a value, to be added, saved, widened, or handed to any solver."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_bls.memory import zeros
from torch_bls.ridge.cholesky import Cholesky
from torch_bls.ridge.dual import FewRows
from torch_bls.ridge.gram import (
    add_gram,
    enlarged,
    mirrored,
    pad_columns,
    pad_rows,
    spans,
    symmetric_product,
)
from torch_bls.ridge.noise_budget import NoiseBudget
from torch_bls.ridge.singular import fixed_probes

SKETCH_PROBES = 4
LARGEST_WEIGHT_ERROR = 0.05  # that float32 products may cause: relative, along a typical direction

_STRIP_ROWS = 256  # of a Gram matrix, so that little above its diagonal is touched


@dataclass(frozen=True, kw_only=True)
class Rounding:
    """How the rows were rounded before they were summed, and so how far the sums may be off."""

    noise: Tensor | None = None  # for each column, the standard deviation in the worst chunk
    noise_ridge: float = 0.0  # the further ridge that all the noise together acts as
    wire_bits: int | None = None  # of the rotation's widest chunk
    has_four_bits: bool = False  # in any chunk
    budget: NoiseBudget | None = None
    least_ridge: float = 0.0  # below half of which G + λI need not be positive
    lacks_rows: bool = False  # whether some columns leave out rows that came before them
    gram_error: float = 0.0  # bounds the spectral norm of all the errors in fetched Gram matrices
    fetches: int = 0  # each of which had its own small chance to hide a larger error

    @property
    def is_exact(self) -> bool:
        return self.noise is None and not self.least_ridge and not self.gram_error

    @property
    def smallest_ridge(self) -> float:
        # Far below the noise's own ridge, the weights would follow the noise.
        return max(self.least_ridge, self.noise_ridge / 4)

    def with_rows(self, rows: int, noise: Tensor) -> "Rounding":
        """After so many more rows, whose columns have this noise."""
        worst = noise if self.noise is None else self.noise.maximum(noise)
        noise_ridge = self.noise_ridge + rows * float(noise.median()) ** 2
        return replace(self, noise=worst, noise_ridge=noise_ridge)

    def __add__(self, other: "Rounding") -> "Rounding":
        """Of the rows of both. Their errors may point the same way, so they add up in full."""
        noise = other.noise if self.noise is None else self.noise
        if self.noise is not None and other.noise is not None:
            noise = self.noise.maximum(other.noise)
        return Rounding(
            noise=noise,
            noise_ridge=self.noise_ridge + other.noise_ridge,
            wire_bits=max(self.wire_bits or 0, other.wire_bits or 0) or None,
            has_four_bits=self.has_four_bits or other.has_four_bits,
            budget=self.budget or other.budget,
            least_ridge=self.least_ridge + other.least_ridge,
            lacks_rows=self.lacks_rows or other.lacks_rows,
            gram_error=self.gram_error + other.gram_error,
            fetches=self.fetches + other.fetches,
        )

    def faded(self, decay: float) -> "Rounding":
        """When the weight of every row is multiplied by `decay`."""
        return replace(
            self,
            noise=None if self.noise is None else math.sqrt(decay) * self.noise,
            noise_ridge=decay * self.noise_ridge,
            least_ridge=decay * self.least_ridge,
            gram_error=decay * self.gram_error,
        )

    def after_fetch(self, gram_error: float) -> "Rounding":
        """A worker could make all its errors point the same way, so they add up in full."""
        return replace(self, gram_error=self.gram_error + gram_error, fetches=self.fetches + 1)


@dataclass(frozen=True)
class Corrections:
    """Rows that corrected the weights and were not summed. The other rows stand for them."""

    rows: int
    ridge: float  # at which they did


@dataclass(frozen=True, kw_only=True)
class Sums:
    """Nothing changes these tensors, so any number of systems and models may share them."""

    rows: int
    trace: float  # ‖A‖²
    rhs: Tensor  # AᵀY
    energy: Tensor  # ‖Y‖² of each column
    gram: Tensor | None = None  # AᵀA, valid in its lower triangle
    few_rows: FewRows | None = None  # in its place, while there are fewer rows than columns
    precision: str = "double"  # or "mixed", whose products are in float32
    sketch: Tensor | None = None  # of a mixed `gram`: AᵀAΓ in float64, which shows its error
    rounding: Rounding = field(default_factory=Rounding)
    factor: Cholesky | None = None  # of `gram`, which saves time where it is at hand
    corrections: Corrections | None = None  # if there are any, `gram` and `rhs` are estimates
    faded_rows: float = 0.0  # by how many the rows count for less than their number

    @property
    def columns(self) -> int:
        return len(self.rhs)

    def __add__(self, other: "Sums") -> "Sums":
        """Of the rows of both, which must have the same columns of A and of Y."""
        first = self.with_gram()
        second = other.with_gram()
        if first.precision != second.precision:
            first = first.in_double()
            second = second.in_double()
        return Sums(
            rows=first.rows + second.rows,
            trace=first.trace + second.trace,
            rhs=first.rhs + second.rhs.to(first.rhs),
            energy=first.energy + second.energy,
            gram=_added(first.gram, second.gram),
            precision=first.precision,
            sketch=_added(first.sketch, second.sketch),
            rounding=first.rounding + second.rounding,
            corrections=_joined(first.corrections, second.corrections),
            faded_rows=first.faded_rows + second.faded_rows,
        )

    def to(self, device: torch.device) -> "Sums":
        return replace(
            self,
            rhs=self.rhs.to(device),
            gram=None if self.gram is None else self.gram.to(device),
            few_rows=None if self.few_rows is None else self.few_rows.to(device),
            sketch=None if self.sketch is None else self.sketch.to(device),
            factor=None,
        )

    def with_gram(self) -> "Sums":
        """The same sums, with a Gram matrix in place of any rows that were held."""
        if self.few_rows is None:
            return self
        gram = zeros(self.columns, self.columns, torch.float64, self.rhs.device)
        for A, _ in self.few_rows.blocks:
            add_gram(gram, A)
        sketch = None
        if self.precision == "mixed":
            sketch = symmetric_product(gram, sketch_probes(gram))
        return replace(self, gram=gram, few_rows=None, sketch=sketch)

    def in_double(self) -> "Sums":
        """For a system without a sketch, which has to keep to the ridge that this one shows."""
        sums = self.with_gram()
        rounding = sums.rounding
        if self.gram is not None and self.sketch is not None:
            least = max(rounding.least_ridge, least_mixed_ridge(self.gram, self.sketch))
            rounding = replace(rounding, least_ridge=least)
        return replace(sums, precision="double", sketch=None, rounding=rounding, factor=None)

    def faded(self, decay: float) -> "Sums":
        """With the weight of every row multiplied by `decay`."""
        gram = None if self.gram is None else _gram_times(self.gram, decay)
        return replace(
            self,
            faded_rows=self.rows - decay * (self.rows - self.faded_rows),
            trace=decay * self.trace,
            rhs=decay * self.rhs,
            energy=decay * self.energy,
            gram=gram,
            few_rows=None if self.few_rows is None else self.few_rows.times(math.sqrt(decay)),
            sketch=None if self.sketch is None else decay * self.sketch,
            rounding=self.rounding.faded(decay),
            factor=None,
        )

    def scaled(self, factor: float, diagonal: float) -> "Sums":
        """With factor · G + diagonal · I for G. The diagonal must cover the errors that grow."""
        sums = self.with_gram()
        assert sums.gram is not None
        gram = _gram_times(sums.gram, factor)
        gram.diagonal().add_(diagonal)
        sketch = None
        if sums.sketch is not None:
            error = mixed_error(sums.gram, sums.sketch)
            sketch = symmetric_product(gram, sketch_probes(gram)) - error
        rounding = replace(sums.rounding, gram_error=factor * sums.rounding.gram_error)
        if rounding.budget is not None:
            rounding = replace(rounding, budget=rounding.budget.scaled(factor))
        return replace(
            sums,
            trace=factor * sums.trace,
            rhs=factor * sums.rhs,
            energy=factor * sums.energy,
            gram=gram,
            sketch=sketch,
            rounding=rounding,
            factor=None,
        )

    def widened(self, gram_rows: Tensor, rhs_rows: Tensor, ridge: float) -> "Sums":
        """With further columns U, given UᵀA and UᵀY for the rows so far. A includes U.

        `ridge` is one that the sums must still be solvable at.
        """
        sums = self.with_gram()
        assert sums.gram is not None
        columns = gram_rows.shape[1]
        rounding = _widened_rounding(sums.rounding, gram_rows[:, self.columns :], columns, ridge)
        gram = enlarged(sums.gram, columns)
        rhs = pad_rows(sums.rhs, columns)
        trace = sums.trace
        if not rounding.lacks_rows:
            gram[self.columns :] = gram_rows
            rhs[self.columns :] = rhs_rows[:, : rhs.shape[1]]
            trace += float(gram_rows.diagonal(self.columns).sum())
        sketch = None
        if sums.sketch is not None:
            # The probes are new, so the sketch is made to show the same error as before.
            error = pad_rows(mixed_error(sums.gram, sums.sketch), columns)
            sketch = symmetric_product(gram, sketch_probes(gram)) - error
        return replace(
            sums, trace=trace, rhs=rhs, gram=gram, sketch=sketch, rounding=rounding, factor=None
        )

    def with_columns(self, places: list[int], factors: list[float]) -> "Sums":
        """Of only these columns of A, in this order, each times its factor. No row was rounded."""
        sums = self.in_double()
        assert sums.gram is not None and sums.rounding.noise is None
        scale = sums.rhs.new_tensor(factors)[:, None]
        gram = mirrored(enlarged(sums.gram, self.columns))[places][:, places]
        gram *= scale
        gram *= scale.T
        return replace(sums, trace=float(gram.trace()), rhs=sums.rhs[places] * scale, gram=gram)

    def with_outputs(self, places: list[int], outputs: int) -> "Sums":
        """With the columns of Y at these places among so many."""
        sums = self.with_gram()
        rhs = pad_columns(sums.rhs[:, :0], outputs)
        rhs[:, places] = sums.rhs
        energy = sums.energy.new_zeros(outputs)
        energy[places] = sums.energy
        return replace(sums, rhs=rhs, energy=energy)


def sketch_probes(gram: Tensor) -> Tensor:
    return fixed_probes(len(gram), SKETCH_PROBES, gram.device)


def mixed_error(gram: Tensor, sketch: Tensor) -> Tensor:
    """What float32 products have lost, times the probes."""
    return symmetric_product(gram, sketch_probes(gram)) - sketch


def least_mixed_ridge(gram: Tensor, sketch: Tensor) -> float:
    """The ridge above which float32 products do not move the weights too far."""
    noise = float(mixed_error(gram, sketch).norm() / sketch_probes(gram).norm())
    if not math.isfinite(noise):
        raise ValueError("The values are too large for float32. Use precision='double'.")
    # Few columns can gather all the error in one direction; many spread it.
    margin = 1.5 + 8 / math.sqrt(len(gram))
    return margin * noise / LARGEST_WEIGHT_ERROR


def _gram_times(gram: Tensor, factor: float) -> Tensor:
    product = enlarged(gram, len(gram))
    for low, high in spans(len(gram), _STRIP_ROWS):
        product[low:high, :high] *= factor
    return product


def _added(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return None
    return first + second.to(first)


def _joined(first: Corrections | None, second: Corrections | None) -> Corrections | None:
    if first is None or second is None:
        return first or second
    return Corrections(first.rows + second.rows, max(first.ridge, second.ridge))


def _widened_rounding(rounding: Rounding, corner: Tensor, columns: int, ridge: float) -> Rounding:
    """`corner` is UᵀU.

    UᵀA is exact, where the rest of G is of the rounded A + E. So G may now be negative, by as much
    as ‖UᵀE‖. Where the ridge does not cover that, the earlier rows keep zeros in U instead.
    """
    if rounding.noise is None:
        return rounding
    size = math.sqrt(float(corner.abs().sum(dim=1).max()))  # at least the norm of U
    mismatch = size * float(rounding.noise.norm())
    noise = pad_rows(rounding.noise[:, None], columns)[:, 0]
    if 2 * mismatch > max(ridge, rounding.smallest_ridge):
        return replace(rounding, noise=noise, lacks_rows=True)
    return replace(rounding, noise=noise, least_ridge=max(rounding.least_ridge, 2 * mismatch))
