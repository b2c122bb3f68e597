import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import torch_bls

rng = np.random.default_rng(3)
U = rng.normal(size=600)


def fit(data, **options):
    return torch_bls.fit(data, enhancement_nodes=30, seed=0, **options)


def test_a_column_that_starts_empty_does_not_depend_on_the_batch_size():
    frame = pd.DataFrame({"late": [None] * 100 + [f"{u:.3f}" for u in U[100:]], "one": 1.0})
    batches = [(frame[i : i + 50], U[i : i + 50]) for i in range(0, 600, 50)]
    assert fit(batches).predict(frame).tolist() == fit((frame, U)).predict(frame).tolist()


def test_a_stray_word_is_reported_unless_it_is_named():
    frame = pd.DataFrame({"u": ["lost", *(f"{u:.3f}" for u in U[1:])]})
    with pytest.warns(UserWarning, match="'u' holds numbers, but also has 'lost'"):
        fit((frame, U))
    assert fit((frame, U), gaps="lost").recipe["columns"] == {"u": "number"}


def test_a_saved_model_remembers_that_the_day_comes_first(tmp_path):
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(600), "D")
    fit((pd.DataFrame({"day": days.strftime("%d/%m/%Y")}), np.arange(600.0))).save(tmp_path / "m")
    assert float(torch_bls.load(tmp_path / "m").predict({"day": "01/02/2021"})) == pytest.approx(
        31, abs=2
    )


def test_what_the_model_has_nothing_for_is_reported():
    frame = pd.DataFrame({"name": [f"n{i}" for i in range(600)], "kind": list("ab") * 300})
    with pytest.warns(UserWarning, match="leaves out the column.*'name'"):
        model = fit((frame, U))
    with pytest.warns(UserWarning, match="'kind' has levels that the model does not know, in 50%"):
        model.predict(pd.DataFrame({"KIND": ["A", "c"]}))
    with pytest.raises(ValueError, match="no column 'knid'"):
        fit((frame, U), columns={"knid": "category"})


def test_a_level_that_comes_late_is_learnt():
    frame = pd.DataFrame({"u": U, "shop": [*"ab" * 200, *"ac" * 100]})
    y = U + 6 * (frame.shop == "c").to_numpy()
    model = fit((frame[:400], y[:400])).partial_fit((frame[400:550], y[400:550]))
    assert r2_score(y[550:], model.predict(frame[550:])) > 0.99
