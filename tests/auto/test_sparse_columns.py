"""Which columns of a very wide sparse matrix get nodes."""

import numpy as np
import pytest
from scipy import sparse

import torch_bls
from torch_bls.data import source


@pytest.mark.parametrize("is_repeatable", [True, pytest.param(False, marks=pytest.mark.full)])
@pytest.mark.filterwarnings("ignore:The data looks sorted")
def test_columns_are_counted_in_all_rows_of_sorted_data(monkeypatch, is_repeatable):
    monkeypatch.setattr(source, "_CHUNK_VALUES", 1)  # so that only 64 rows calibrate
    rng = np.random.default_rng(0)
    y = np.arange(400) // 100
    x = np.zeros((400, 4200), "f4")
    x[np.arange(400), 4000 + 25 * y + np.arange(400) % 25] = 1  # each class has its own words
    x[np.arange(400), rng.permutation(400)] = 3  # and each row has one
    x[:, 4100:4104] = np.eye(4)[y]
    x = np.concatenate([x, x[[0] * 5]])
    y = np.concatenate([y, [0] * 5])

    batches = [(sparse.csr_array(x[i : i + 81]), y[i : i + 81]) for i in range(0, 405, 81)]
    model = torch_bls.fit(batches if is_repeatable else iter(batches), enhancement_nodes=0, seed=0)
    kept = model.state_dict()["nodes.blocks.0.layer.columns"]
    assert kept.tolist() == list(range(4000, 4104))
