"""What a summary holds, what is refused, and what a model from one can say."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.torch
import torch

import torch_bls
from tests.support.kinds import problem
from torch_bls.checkpoint.container import checksum
from torch_bls.summaries import file


def fitted(kind, rows=100, **more):
    x, y, options = problem(kind)
    return torch_bls.fit((x[:rows], y[:rows]), **{**options, **more}), x, y


def test_summarising_changes_nothing_and_its_file_does_not_grow(tmp_path):
    model, x, y = fitted("classes")
    before = model.weight.clone()
    sizes = []
    for rows in (10, 400):
        model.summarise((x[:rows], y[:rows] + 5)).save(tmp_path / "summary")
        sizes.append((tmp_path / "summary").stat().st_size)
    assert torch.equal(model.weight, before)
    assert model.classes.tolist() == [0, 1, 2]
    assert abs(sizes[0] - sizes[1]) < 50
    assert sizes[1] < 0.7 * 8 * len(before) ** 2


def test_the_automatic_ridge_serves_as_well_as_a_fit_on_the_rows(digits):
    x, y, test_x, test_y = digits
    model = torch_bls.fit((x, y), feature_nodes=64, enhancement_nodes=300, seed=0)
    expected = (model.predict(test_x) == test_y).double().mean()
    summary = model.summarise((x, y))
    ridge = model.fit_summary(summary).ridge
    assert (model.predict(test_x) == test_y).double().mean() > expected - 0.01
    assert model.fit_summary(np.float64(1e-3) * summary).ridge == pytest.approx(1e-3 * ridge, 0.7)


def test_only_validation_rows_give_an_estimate():
    model, x, y = fitted("classes", rows=30)
    summary = model.summarise((x[:250], y[:250]))
    sharpness = model.readout.sharpness
    assert model.fit_summary(summary).report.estimated_score is None
    assert "no estimate" in str(model.report)
    assert model.readout.sharpness == sharpness

    model.fit_summary(summary, validation=iter([(x[250:], y[250:])]))
    accuracy = (model.predict(x[250:]).numpy() == y[250:]).mean()
    assert model.report.estimated_score == pytest.approx(accuracy, abs=0.03)
    assert model.predict_proba(x[250:]).amax(dim=1).mean() == pytest.approx(accuracy, abs=0.05)
    assert (model.unfamiliarity(x[:250]) > 0.95).double().mean() < 0.1


def test_intervals_and_dates_follow_the_summary():
    model, x, y = fitted("table")
    model.fit_summary(model.summarise((x[:400:2], y[:400:2])), validation=(x[1:400:2], y[1:400:2]))
    assert model.horizon.has_within(model.encode_table(x[:399]))
    low, high = (end.numpy() for end in model.predict_interval(x[1:400:2]))
    assert ((low < y[1:400:2]) & (y[1:400:2] < high)).mean() == pytest.approx(0.9, abs=0.03)
    later = x.assign(day=x.day + pd.Timedelta("3000D"))
    assert np.abs(model.predict(later).numpy() - y).mean() < 1


def test_a_class_that_is_taken_out_is_gone():
    model, x, y = fitted("names", class_weight="balanced")
    with pytest.warns(UserWarning, match="does not apply to a summary"):
        total = model.summarise((x, y))
    model.partial_fit((x[y == "oak"][:9], y[y == "oak"][:9]))  # which changes the classes' weights
    rest = total - model.summarise((x[y == "elm"], y[y == "elm"]), np.ones(sum(y == "elm")))
    with pytest.warns(UserWarning, match="no row of the class.*elm"):
        model.fit_summary(rest)
    assert model.predict_proba(x).shape[1] == 2
    with pytest.raises(ValueError, match="pass validation="):
        model.unfamiliarity(x)
    assert "elm" in model.partial_fit((x[y == "elm"], y[y == "elm"])).predict(x)


def test_what_would_be_wrong_is_refused():
    model, x, y = fitted("classes")
    few = model.summarise((x[:30], y[:30]))
    other = fitted("classes", seed=1)[0].summarise((x, y))
    before = model.weight.clone()
    for wrong, message in [
        (lambda: few + other, "other layers"),
        (lambda: model.fit_summary(other), "other layers"),
        (lambda: few - model.summarise((x, y)), "390 more row"),
        (lambda: few - model.summarise((x[:1], [7])), "more of the class 7"),
        (lambda: few - model.summarise((x[50:52], y[50:52])), "rows that are not there"),
        (lambda: few - model.summarise((x[:1], (y[:1] + 1) % 3)), "rows that are not there"),
        (lambda: few - 0.5 * few, "every row"),
        (lambda: model.fit_summary(few - few), "no rows left"),
        (lambda: -1 * few, "factor"),
        (lambda: 1e300 * few, "range"),
        (lambda: model.summarise((x[:1], ["oak"])), "another kind"),
        (lambda: model.fit_summary(few, [1, 2]), "needs validation"),
        (lambda: copy.deepcopy(model).fit_summary(few).add_nodes((x, y), feature_nodes=1), "after"),
    ]:
        with pytest.raises(ValueError, match=message):
            wrong()
    assert torch.equal(model.weight, before)


def test_another_coding_of_the_targets_is_refused():
    model, x, y = fitted("values", ridge=1.0, enhancement_activation="tanh", normalise="none")
    twin = copy.deepcopy(model)
    twin._fitted.history.targets.offset[0] += 1
    with pytest.raises(ValueError, match="another coding"):
        model.summarise((x, y)) + twin.summarise((x, y))


def test_damaged_foreign_and_oversized_files_are_refused(tmp_path, monkeypatch):
    model, x, y = fitted("classes")
    path = tmp_path / "summary"
    model.summarise((x, y)).save(path)
    whole = path.read_bytes()
    tensors = safetensors.torch.load(whole)
    with safetensors.safe_open(path, "pt") as opened:
        metadata = opened.metadata()

    def forged(record=(), version="1", **parts):
        changed = {**metadata, "version": version}
        changed["record"] = json.dumps({**json.loads(metadata["record"]), **dict(record)})
        changed["sha256"] = checksum(changed, {**tensors, **parts})
        return safetensors.torch.save({**tensors, **parts}, changed)

    model.save(path)
    for content, message in [
        (path.read_bytes(), "not a summary"),
        (whole[:-9], "truncated"),
        (whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], "checksum"),
        (forged(version="2"), "Upgrade"),
        (forged({"labels": [0, 0, 1]}), "labels do not fit"),
        (forged({"rows": -1}), "rows"),
        (forged(gram=tensors["gram"][1:]), "gram does not fit"),
        (forged(rhs=tensors["rhs"] / 0), "finite"),
        (forged(gram=-tensors["gram"]), "No rows could have"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            model.fit_summary(torch_bls.Summary.load(path))
    monkeypatch.setattr(file, "available_bytes", lambda device: len(whole))
    with pytest.raises(ValueError, match="too large"):
        torch_bls.Summary.load(path)


def test_a_late_level_after_a_summary_is_reported_and_breaks_nothing(tmp_path):
    model, x, y = fitted("table")
    model.fit_summary(model.summarise((x, y)))
    with pytest.warns(UserWarning, match="levels that the model does not know"):
        model.partial_fit((x.assign(shop="d"), y))
    model.save(tmp_path / "model")
    later = x.assign(day=x.day + pd.Timedelta("500D"))
    assert torch.equal(torch_bls.load(tmp_path / "model").predict(later), model.predict(later))
