"""What a report says of a model that has been saved and resumed, day after day."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from tests.support.clouds import Dishonest, Recorder, outsourced
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import Problem

PRECISE = {
    "feature_nodes": 10,
    "enhancement_nodes": 30,
    "ridge": 1e-3,
    "seed": 0,
    "dtype": torch.float64,
}


def day(number, rows=300):
    rng = np.random.default_rng(number)
    x = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    x["kind"] = rng.choice(list("xyz"), rows)
    return x, (x.a + np.sin(x.b) + 0.3 * rng.normal(size=rows)).to_numpy()


def resumed(model, path, solver):
    model.save(path, training_state=True)
    return torch_bls.load(path, solver=solver)


class Nudged(Dishonest):
    """It adds a small error along one direction to the Gram matrix that it hands back."""

    def __init__(self):
        super().__init__("read_gram", self.nudge)
        self.size = 0.0

    def nudge(self, gram, _):
        self.size = 1e-14 * float(gram.norm())
        return gram + self.size / len(gram)


@pytest.mark.parametrize(
    ("protocol", "has_new_level"), [("rotation", True), ("sharing", False), (None, True)]
)
def test_the_figures_carry_every_fetch_to_any_solver(protocol, has_new_level, tmp_path):
    cloud = Nudged()
    model = torch_bls.fit(day(0), solver=outsourced(cloud), **PRECISE)
    columns = model.report.columns
    model = resumed(model, tmp_path / "model", outsourced(cloud)).partial_fit(day(1))
    accepted = cloud.size
    model = resumed(model, tmp_path / "model", protocol and outsourced(protocol=protocol))
    accepted += cloud.size

    x, y = day(2)
    if has_new_level:
        x.loc[::5, "kind"] = "new"
    report = model.partial_fit((x, y)).report
    assert (report.columns > columns) == has_new_level
    assert model._fitted.state.sums.rounding.gram_error >= accepted
    assert (report.error_bound if protocol else report.rounding_error) >= accepted / report.ridge
    if protocol:
        assert report.failure_probability == 3 * 2**-40


def test_new_nodes_sum_the_rows_afresh_and_leave_the_fetched_error_behind(tmp_path):
    model = torch_bls.fit(day(0), solver=outsourced(Nudged()), **PRECISE)
    model = resumed(model, tmp_path / "model", None).add_nodes(day(0), enhancement_nodes=5)
    assert model.report.rounding_error is None


def test_a_ridge_that_the_fetched_error_puts_out_of_reach_is_refused_with_one_that_works(tmp_path):
    model = torch_bls.fit(day(0), solver=outsourced(), **PRECISE)
    sums = resumed(model, tmp_path / "model", None)._fitted.state.sums
    sums = replace(sums, rounding=sums.rounding.after_fetch(1e-6))
    system = outsourced().open(Problem.of_fit(sums.columns, sums.rhs), Meter(), sums)
    system.end_rows()
    with pytest.raises(torch_bls.IllConditionedError, match="fetched") as refusal:
        system.solve(1e-3)
    system.solve(refusal.value.suggested_ridge)


@pytest.mark.full
def test_twenty_days_never_widen_the_wire_to_floats(tmp_path):
    cloud = Recorder()
    model = torch_bls.fit(day(0, 600), solver=outsourced(cloud), enhancement_nodes=30, seed=0)
    for number in range(1, 21):
        model = resumed(model, tmp_path / "model", outsourced(cloud)).partial_fit(day(number))
    assert cloud.sent("accumulate", "chunk")[0].dtype == torch.int8
    assert model.report.wire_bits <= 16


@pytest.mark.filterwarnings("ignore:Rounding the rows")
def test_sums_that_are_over_their_budget_do_not_go_on_in_floats(tmp_path):
    x, _ = day(0, 600)
    data = (x, (x.a + np.sin(x.b)).to_numpy())
    model = torch_bls.fit(data, solver=outsourced(wire_bits=4), enhancement_nodes=30, seed=0)
    cloud = Recorder()
    resumed(model, tmp_path / "model", outsourced(cloud)).partial_fit(data)
    assert {chunk.dtype for chunk in cloud.sent("accumulate", "chunk")} == {torch.int16}
