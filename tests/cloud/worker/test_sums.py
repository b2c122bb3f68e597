"""The worker's sums of bytes are exact, whichever products the processor suits."""

import numpy as np
import pytest
import torch

import torch_bls
from tests.support.clouds import outsourced
from torch_bls.cloud.worker import byte_products, sums


@pytest.fixture
def fresh_trial():
    byte_products._wins_trial.cache_clear()
    yield
    byte_products._wins_trial.cache_clear()


def extremes(rows, columns):
    values = np.random.default_rng(0).choice([-128, 127], (rows, columns), p=[0.9, 0.1])
    return torch.tensor(values, dtype=torch.int8)


def assert_exact(chunk, values):
    gram = torch.ones(values.shape[1], values.shape[1], dtype=torch.float64)
    sums.add_chunk(gram, chunk, 0.5)
    A = values.double() / 2
    assert torch.equal(gram.tril(), (1 + A.T @ A).tril())


@pytest.mark.parametrize("shape", [(1, 256), (3, 257), (4097, 258), (65, 1281)], ids=str)
def test_extreme_bytes(shape):
    chunk = extremes(*shape)
    assert_exact(chunk, chunk)


@pytest.mark.parametrize("columns", [3, 256, 257])
def test_packed_halves_of_bytes(columns):
    half = (columns + 1) // 2
    values = torch.tensor(np.random.default_rng(0).integers(-8, 8, (50, 2 * half)))
    chunk = 16 * values[:, :half] + values[:, half:] + 8
    assert_exact(chunk.to(torch.int8), values[:, :columns])


def test_more_rows_than_int32_could_sum():
    if not byte_products._wins_trial():
        pytest.skip("This processor sums bytes as floats.")
    rows = 2**17 + 1
    gram = torch.zeros(256, 256, dtype=torch.float64)
    sums.add_chunk(gram, torch.full((rows, 256), -128, dtype=torch.int8), 1.0)
    assert gram[-1, 0] == gram[-1, -1] == rows * 2**14


def through_float32(left, right):
    return (left.double() @ right.double()).float().int()


def saturating(left, right):
    return (left.double() @ right.double()).clamp(max=2**25).int()


def missing(left, right):
    raise NotImplementedError


@pytest.mark.parametrize("product", [through_float32, saturating, missing])
def test_faulty_integer_products_are_not_used(product, monkeypatch, fresh_trial):
    monkeypatch.setattr(torch, "_int_mm", product)
    monkeypatch.setattr(byte_products, "_LEAST_SPEEDUP", 0)
    assert not byte_products._wins_trial()
    chunk = extremes(2100, 256)
    assert_exact(chunk, chunk)


def test_a_worker_in_this_process_serves_a_fit_in_inference_mode():
    x = torch.randn(300, 4)
    with torch.inference_mode():
        model = torch_bls.fit((x, x[:, 0]), enhancement_nodes=20, solver=outsourced())
    assert model.report.rows == 300
