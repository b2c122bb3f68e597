"""The sums of a ridge problem as tensors and JSON."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_bls import checks
from torch_bls.arrays import widest_float
from torch_bls.checkpoint.rows import Described
from torch_bls.memory import CPU
from torch_bls.nn.saved import require
from torch_bls.ridge.dual import FewRows
from torch_bls.ridge.noise_budget import NoiseBudget
from torch_bls.ridge.sums import SKETCH_PROBES, Corrections, Rounding, Sums
from torch_bls.ridge.system import SIGN_COLUMNS
from torch_bls.training.fitted import Fitted


def describe(sums: Sums) -> Described:
    rounding = sums.rounding
    parts = {
        "rhs": sums.rhs,
        "energy": sums.energy,
        "gram": sums.gram,
        "sketch": sums.sketch,
        "noise": rounding.noise,
    }
    if sums.few_rows is not None:
        parts["A"], parts["Y"] = sums.few_rows.rows()
    tensors = {name: part.cpu().contiguous() for name, part in parts.items() if part is not None}
    record = {
        "precision": sums.precision,
        "trace": sums.trace,
        "faded_rows": sums.faded_rows,
        "noise_ridge": rounding.noise_ridge,
        "least_ridge": rounding.least_ridge,
        "lacks_rows": rounding.lacks_rows,
        "gram_error": rounding.gram_error,
        "fetches": rounding.fetches,
        "wire_bits": rounding.wire_bits,
        "has_four_bits": rounding.has_four_bits,
        "budget": None if rounding.budget is None else dataclasses.asdict(rounding.budget),
        "corrections": None if sums.corrections is None else dataclasses.asdict(sums.corrections),
    }
    return record, tensors


def rebuild(record: dict[str, Any], tensors: Mapping[str, Tensor], fitted: Fitted) -> Sums:
    """For a model that is on its device already."""
    nodes = fitted.predictor.nodes
    columns = nodes.columns
    outputs = SIGN_COLUMNS + fitted.predictor.readout.weight.shape[1]
    rows = checks.whole_number("rows", fitted.require_history().rows)
    precision = checks.one_of("precision", record["precision"], ("double", "mixed"))
    device = nodes.template.device if widest_float(nodes.template.device) == torch.float64 else CPU

    faded_rows = checks.real_number("faded_rows", record.get("faded_rows", 0), allow_zero=True)
    require(faded_rows < rows, "no row counts")

    def take(name: str, *shape: int) -> Tensor:
        tensor = tensors[name]
        fits = tensor.shape == shape and tensor.dtype == torch.float64
        require(fits, f"the training state's {name} does not fit the model")
        return tensor

    sums = Sums(
        rows=rows,
        faded_rows=faded_rows,
        trace=checks.real_number("trace", record["trace"], allow_zero=True),
        rhs=take("rhs", columns, outputs).to(device),
        energy=take("energy", outputs),
        precision=precision,
        rounding=_rounding(record, take("noise", columns) if "noise" in tensors else None),
        corrections=_corrections(record.get("corrections"), rows),
    )
    if "A" in tensors:
        A = tensors["A"]
        fits = A.shape == (rows, columns) and A.dtype in (torch.float32, torch.float64)
        require(fits and 0 < rows < columns, "the training state's rows do not fit the model")
        few_rows = FewRows(device).with_rows(A, take("Y", rows, outputs))
        return dataclasses.replace(sums, few_rows=few_rows)
    sums = dataclasses.replace(sums, gram=take("gram", columns, columns).to(device))
    if precision == "double":
        return sums
    return dataclasses.replace(sums, sketch=take("sketch", columns, SKETCH_PROBES).to(device))


def _rounding(record: dict[str, Any], noise: Tensor | None) -> Rounding:
    require(record["wire_bits"] in (None, 4, 8, 16, 32, 64), "there is no such wire")
    return Rounding(
        noise=noise,
        noise_ridge=checks.real_number("noise_ridge", record["noise_ridge"], allow_zero=True),
        least_ridge=checks.real_number("least_ridge", record["least_ridge"], allow_zero=True),
        lacks_rows=bool(record["lacks_rows"]),
        gram_error=checks.real_number("gram_error", record["gram_error"], allow_zero=True),
        fetches=checks.whole_number("fetches", record["fetches"]),
        wire_bits=record["wire_bits"],
        has_four_bits=bool(record["has_four_bits"]),
        budget=_budget(record["budget"]),
    )


def _corrections(described: dict[str, Any] | None, all_rows: int) -> Corrections | None:
    if described is None:
        return None
    rows = checks.whole_number("the corrections' rows", described["rows"], minimum=1)
    require(rows < all_rows, "no row is among the sums")
    return Corrections(rows, checks.real_number("the corrections' ridge", described["ridge"]))


def _budget(described: dict[str, Any] | None) -> NoiseBudget | None:
    if described is None:
        return None
    ridges = tuple(checks.real_number("a ridge", ridge) for ridge in described["ridges"])
    rises = tuple(checks.real_number("a rise", r, allow_zero=True) for r in described["rises"])
    require(len(ridges) == len(rises) and rises[0] == 0, "the wire's budget is damaged")
    given_ridge = described["given_ridge"]
    if given_ridge is not None:
        given_ridge = checks.real_number("ridge", given_ridge, allow_zero=True)
    rows = checks.whole_number("rows", described["rows"])
    least_error = checks.real_number("least_error", described["least_error"], allow_zero=True)
    return NoiseBudget(
        rows=rows, ridges=ridges, rises=rises, given_ridge=given_ridge, least_error=least_error
    )
