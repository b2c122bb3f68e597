"""Mixing, splitting, rounding and sketching, against NumPy and the torch code."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.paths import check, noise, on_each_set, with_margins
from torch_bls.memory import Recycler
from torch_bls.outsourcing.rotation.keys import Rotation
from torch_bls.outsourcing.rotation.wire_format import RoundedChunk, SplitChunk
from torch_bls.ridge.thin import thin_products

seeds = st.integers(0, 1000)


@given(
    st.integers(1, 200) | st.sampled_from([2048, 2075]),
    st.integers(1, 70),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seeds,
)
def test_rotating(size, vectors, ways, seed):
    by_rows, in_place, is_inverse = ways
    key = Rotation.random_for_columns(size)
    key = (key.T if is_inverse else key).to(torch.float32)

    def rotated():
        X = with_margins(noise(seed, *((vectors, size) if by_rows else (size, vectors))))
        out = X if in_place else with_margins(torch.zeros(X.shape))
        key.multiply(*((X.T, out.T) if by_rows else (X, out)))
        return out._base.nan_to_num(nan=99)  # with the margins, which must stay

    check(rotated, "rotate", 1e-5)


@given(st.integers(1, 300), st.integers(1, 300), st.sampled_from([4, 8, 16]), seeds)
def test_splitting_and_rounding(rows, columns, bits, seed):
    chunk = noise(seed, rows, columns) + 5 * noise(seed, rows, 1) * noise(seed + 1, columns)

    def sent():
        split = SplitChunk(with_margins(chunk), splits=True)
        return split, RoundedChunk(split, bits, Recycler())

    for split, rounded in on_each_set(sent, "split"):
        rest = split.rest.double()
        torch.testing.assert_close(split.amounts, chunk @ split.directions.T, rtol=0, atol=1e-3)
        whole = split.rest + split.amounts @ split.directions
        torch.testing.assert_close(whole, chunk, rtol=0, atol=1e-4)
        assert split._largest == rest.abs().max()
        assert split._spread == pytest.approx(float(rest.square().mean().sqrt()), rel=1e-5)
        limit = 2 ** (bits - 1) - 1
        exact = (rest / rounded.step).clamp(-limit, limit)
        assert (rounded.values - exact).abs().max() <= 0.51


@pytest.mark.parametrize("bits", [8, 32])
def test_a_chunk_with_a_nan_is_not_sent(bits):
    chunk = noise(0, 40, 50)
    chunk[7, 9] = torch.nan
    for split in on_each_set(lambda: SplitChunk(chunk, splits=False), "split"):
        with pytest.raises(ValueError, match="NaN|too large"):
            RoundedChunk(split, bits, Recycler())


def test_a_transposed_chunk_is_rounded_like_any_other():
    chunk = noise(0, 40, 50).T
    rounded = RoundedChunk(SplitChunk(chunk, splits=False), 8, Recycler())
    assert (rounded.values - chunk / rounded.step).abs().max() <= 0.51


@pytest.mark.parametrize("rank", [17, 32])
def test_splitting_many_directions(rank, monkeypatch):
    directions = torch.linalg.qr(noise(0, 333, rank)).Q.T
    strong = "torch_bls.outsourcing.rotation.wire_format._strong_directions"
    monkeypatch.setattr(strong, lambda *_: directions)
    check(lambda: SplitChunk(noise(1, 77, 333), splits=True).rest, "split", 1e-5)


@given(
    st.tuples(st.integers(1, 120), st.integers(1, 300), st.integers(1, 20), st.integers(0, 40)),
    st.sampled_from([torch.int8, torch.int16, torch.float32]),
    st.integers(0, 3),
    seeds,
)
def test_thin_products(sizes, dtype, more, seed):
    rows, columns, count, outputs = sizes
    A = (100 * noise(seed, rows, columns + 4)).to(torch.int32).to(dtype)[:, 1:-3]
    more_columns = noise(seed + 1, rows, more)
    probes = noise(seed + 2, columns + more, count).double()
    Y = noise(seed + 3, rows, outputs).double()
    whole = np.hstack([A.double(), more_columns.double()])
    expected = whole.T @ np.hstack([whole @ probes.numpy(), Y])

    for found in on_each_set(lambda: thin_products(A, probes, Y, more_columns), "thin_times"):
        assert np.linalg.norm(np.hstack(found) - expected) <= 1e-13 * np.linalg.norm(expected)
