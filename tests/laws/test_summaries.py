"""The algebra of summaries, against NumPy's solution for the same nodes."""

import copy
import functools

import numpy as np
import pytest

import torch_bls
from tests.support.data import relative_error
from tests.support.kinds import KINDS, ROWS, part, problem

PUBLIC = 120
RIDGE = 0.5


@functools.cache
def public_model(kind):
    """It lacks the last class."""
    x, y, options = problem(kind)
    places = np.arange(PUBLIC)
    if y.ndim == 1 and y.dtype.kind != "f":
        places = places[y[:PUBLIC] != np.unique(y)[-1]]
    return torch_bls.fit((part(x, places), y[places]), **options), x, y


def is_solution(model, x, y, weight):
    """Whether its scores are those of a weighted ridge regression on its nodes."""
    A = model.transform(x).double().numpy()
    offset = 0.0
    if model.classes is None:
        offset = np.array(model._fitted.history.targets.offset)
        Y = y.reshape(len(y), -1) - offset
    else:
        Y = y[:, None] == np.asarray(model.classes)
    gram = A.T @ (A * weight[:, None]) + RIDGE * np.eye(A.shape[1])
    expected = A @ np.linalg.solve(gram, A.T @ (Y * weight[:, None])) + offset
    return relative_error(model(x).detach().numpy(), expected) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_any_split_and_order_gives_the_joint_fit_and_parts_come_out_again(kind, tmp_path):
    public, x, y = public_model(kind)
    rng = np.random.default_rng(KINDS.index(kind))
    weight = rng.uniform(0.2, 3, ROWS)
    splits = np.split(rng.permutation(ROWS), np.sort(rng.choice(range(1, 300), 3, replace=False)))
    parts = [public.summarise((part(x, own), y[own]), weight[own]) for own in splits]
    parts[0].save(tmp_path / "part")
    parts[0] = torch_bls.Summary.load(tmp_path / "part")
    total = sum(parts[number] for number in rng.permutation(4))
    assert total.rows == ROWS
    model = copy.deepcopy(public).fit_summary(total, RIDGE)
    assert is_solution(model, x, y, weight)

    total.save(tmp_path / "total")
    rest = torch_bls.Summary.load(tmp_path / "total") - parts[1] - parts[0]
    weight[splits[0]] *= 0.25
    weight[splits[1]] = 0
    assert is_solution(model.fit_summary(rest + 0.25 * parts[0], RIDGE), x, y, weight)

    model.save(tmp_path / "model", training_state=True)
    model = torch_bls.load(tmp_path / "model").partial_fit((part(x, splits[1]), y[splits[1]]))
    weight[splits[1]] = 1
    assert model.report.rows == ROWS
    assert is_solution(model, x, y, weight)
