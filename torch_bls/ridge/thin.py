"""Products of the large matrix A with thin ones: probes, targets and weights."""

import torch
from torch import Tensor

from torch_bls.kernels import calls
from torch_bls.memory import sized_for
from torch_bls.ridge.gram import STRIP_VALUES, spans

# Short strips also keep the rounding of equal rows from adding up.
_FEWEST_STRIP_ROWS = 32
_MOST_STRIP_ROWS = 512

# The kernels take probes in such groups, and give the columns of their sums in such panels.
_PROBE_GROUP = 16
_PANEL = 64
_THIN_COLUMNS = 32  # for which a kernel reads A only once


def thin_products(
    A: Tensor, probes: Tensor, Y: Tensor, more_columns: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Aᵀ(AΓ) and AᵀY, in float64, for A of integers or floats. `more_columns` belong to A."""
    if more_columns is None:
        more_columns = A[:, :0]
    is_compiled = calls.can_take(A, dtypes=(torch.int8, torch.int16, torch.float32))
    if is_compiled and calls.has_plain_rows(A):
        total = _compiled(A, more_columns.double(), probes, Y.to(probes))
    else:
        total = _by_strips(A, more_columns, probes, Y.to(probes))
    count = probes.shape[1]
    return total[:count].T, total[count:].T


def rough_product(A: Tensor, thin: Tensor) -> Tensor:
    """A @ thin in the precision of A. The result is in float64, on the CPU."""
    thin = thin.to(A.dtype).to(A.device).contiguous()
    is_compiled = calls.can_take(A, thin) and calls.has_plain_rows(A)
    if not is_compiled or thin.shape[1] > _THIN_COLUMNS:
        return (A @ thin).cpu().double()
    product = A.new_empty(len(A), thin.shape[1])

    def multiply(part: slice) -> None:
        calls.run("project", [A[part], thin, product[part]])

    calls.in_parts(multiply, len(A), A.numel())
    return product.double()


def rough_transposed_product(A: Tensor, thin: Tensor) -> Tensor:
    """Aᵀ @ thin, likewise."""
    return (thin.to(A.dtype).to(A.device).T @ A).T.cpu().double()


def _by_strips(A: Tensor, more_columns: Tensor, probes: Tensor, Y: Tensor) -> Tensor:
    """From one reading of A."""
    columns, count = probes.shape
    total = probes.new_zeros(count + Y.shape[1], columns)
    probes_by_row = probes.T.contiguous()
    height = min(_MOST_STRIP_ROWS, max(_FEWEST_STRIP_ROWS, STRIP_VALUES // columns))
    height = min(max(1, len(A)), sized_for(probes.device, height))
    buffer = probes.new_empty(height, columns)
    for low, high in spans(len(A), height):
        strip = buffer[: high - low]
        strip[:, : A.shape[1]] = A[low:high]
        strip[:, A.shape[1] :] = more_columns[low:high]
        factors = torch.cat([probes_by_row @ strip.T, Y[low:high].T])
        total += factors @ strip  # BLAS might add to the total one row at a time
    return total


def _compiled(A: Tensor, more_columns: Tensor, probes: Tensor, Y: Tensor) -> Tensor:
    rows, columns = A.shape
    count = probes.shape[1]
    padded_probes = torch.nn.functional.pad(probes, (0, -count % _PROBE_GROUP)).contiguous()
    probed = more_columns @ padded_probes[columns:]

    def probe(part: slice) -> None:
        calls.run("times_thin", [A[part], padded_probes[:columns], probed[part]])

    calls.in_parts(probe, rows, A.numel())
    factors = torch.cat([probed[:, :count].T, Y.T]).contiguous()
    panels = factors.new_zeros(-(-columns // _PANEL), len(factors), _PANEL)

    def add_up(part: slice) -> None:
        their_columns = A[:, part.start * _PANEL : part.stop * _PANEL]
        calls.run("thin_times", [factors, their_columns, panels[part]])

    calls.in_parts(add_up, len(panels), A.numel(), unit=1)
    total = panels.transpose(0, 1).flatten(1)[:, :columns]
    return torch.cat([total, factors @ more_columns], dim=1)
