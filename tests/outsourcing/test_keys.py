import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_bls.outsourcing import randomness
from torch_bls.outsourcing.paper.keys import ScaledPermutation, sandwich
from torch_bls.outsourcing.rotation.keys import BlockRotation, Rotation


def eye(size):
    return torch.eye(size, dtype=torch.float64)


@given(st.integers(1, 300))
def test_a_rotation_of_any_size_is_orthogonal_and_mixes_everything(size):
    key = Rotation.random(size)
    dense = key @ eye(size)
    torch.testing.assert_close(dense.T @ dense, eye(size))
    torch.testing.assert_close(key.T @ eye(size), dense.T)
    assert (dense != 0).all()


@given(st.integers(1, 40), st.integers(1, 40))
def test_applying_by_indices_equals_the_sparse_product(rows, columns):
    P, Q = ScaledPermutation.random_signed(rows), ScaledPermutation.random_scaled(columns)
    assert P.matrix.is_sparse and Q.matrix.is_sparse
    A = randomness.normal(rows, columns)
    PA = torch.sparse.mm(P.matrix, A)
    assert torch.equal(sandwich(P, A, Q), torch.sparse.mm(Q.matrix.t(), PA.T).T)
    torch.testing.assert_close(Q.inverse().matrix.to_dense() @ Q.matrix.to_dense(), eye(columns))


def test_the_papers_scales_do_not_give_the_permutation_away():
    Q = ScaledPermutation.random_scaled(2000)
    assert Q.values.min() >= 1 and Q.values.max() <= 2000
    assert abs(np.corrcoef(Q.values, Q.columns)[0, 1]) < 0.2


def test_rotations_have_no_bias():
    mean = sum(Rotation.random(6) @ eye(6) for _ in range(400)) / 400
    assert mean.abs().max() < 0.15  # seven standard errors


def test_probes_are_standard_gaussians():
    from scipy.stats import kstest

    assert kstest(randomness.normal(50_000).numpy(), "norm").pvalue > 1e-9


@pytest.mark.parametrize("draw", [randomness.normal, randomness.permutation, randomness.signs])
def test_secrets_neither_follow_nor_move_the_global_generators(draw):
    values = []
    for _ in range(2):
        torch.manual_seed(0)
        np.random.seed(0)
        state = torch.get_rng_state()
        values.append(draw(200))
        assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(*values)


@pytest.mark.parametrize("size", [2048, 2311])
def test_three_stages_mix_everything_too(size):
    dense = Rotation.random_for_columns(size) @ eye(size)
    torch.testing.assert_close(dense[:50] @ dense.T, eye(size)[:50])
    assert (dense != 0).all()


def test_the_blocks_are_uniformly_random():
    from scipy.stats import beta, kstest

    (blocks,) = BlockRotation.random(5 * 4000, 4000).stacks
    for entry in (blocks[:, 0, 0], blocks[:, 4, 4], blocks[:, 1, 3]):
        assert kstest((entry.numpy() + 1) / 2, beta(2, 2).cdf).pvalue > 1e-9
    assert abs(torch.linalg.det(blocks).mean()) < 0.12
