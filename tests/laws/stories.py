"""Random but seeded stories of a model: its data, its settings, its solver and a few calls."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_bls
from tests.support.clouds import Recorder, outsourced, three_workers

ROWS = 900
TEST_ROWS = slice(ROWS, ROWS + 60)
ALL_ROWS = TEST_ROWS.stop

INPUTS = ("vectors", "table", "images", "series", "backbone", "layer", "wide")
# These take longer, so they have few seeds, from FIRST_COSTLY_SEED on in each thousand.
COSTLY_INPUTS = ("rules", "mirrored", "text")
FIRST_COSTLY_SEED = 500
RULES_SEED = 504  # one story of each is among the quick ones
TEXT_SEED = 502
# From this seed on in each thousand, only some rows are summed, where the protocol allows it.
FIRST_SAMPLED_SEED = 702
GRAM_ROWS = 60
SOLVERS = ("default", "mixed", "rotation", "four bits", "paper", "sharing")
TARGETS = ("classes", "words", "rare", "values", "outputs", "labels")

KEY_SOURCE = np.random.default_rng(0)  # which stands in for the system's


def restart_keys(seed):
    KEY_SOURCE.bit_generator.state = np.random.PCG64(seed).state


def seeds(quick, full):
    """Consecutive seeds go through every pair of an input and a solver."""
    slow = [pytest.param(seed, marks=pytest.mark.full) for seed in range(quick, full)]
    costly = range(FIRST_COSTLY_SEED, FIRST_COSTLY_SEED + 2 * len(SOLVERS) * len(COSTLY_INPUTS))
    chosen = (RULES_SEED, TEXT_SEED)
    slow += [pytest.param(seed, marks=pytest.mark.full) for seed in costly if seed not in chosen]
    sampled = range(FIRST_SAMPLED_SEED, FIRST_SAMPLED_SEED + len(SOLVERS) * len(INPUTS))
    slow += [pytest.param(seed, marks=pytest.mark.full) for seed in sampled[3:]]
    return pytest.mark.parametrize("seed", [*range(quick), *chosen, *sampled[:3], *slow])


def is_sampled(seed):
    return seed % 1000 >= FIRST_SAMPLED_SEED and SOLVERS[seed % len(SOLVERS)] != "paper"


def input_kind(seed):
    if not FIRST_COSTLY_SEED <= seed % 1000 < FIRST_SAMPLED_SEED:
        return INPUTS[seed % len(INPUTS)]
    return COSTLY_INPUTS[seed % 1000 // len(SOLVERS) % len(COSTLY_INPUTS)]


def table_of(signal, rng):
    """With gaps, dates as text, levels in several spellings, and levels that come late."""
    rows = len(signal)
    shops = rng.integers(np.linspace(4, 90, rows).astype(int))
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(700, size=rows), "D")
    effects = rng.normal(size=90)
    return pd.DataFrame(
        {
            "size": np.where(rng.random(rows) < 0.1, np.nan, signal[:, 0] - effects[shops]),
            "count": np.round(3 * signal[:, 1]).astype(int),
            "price": [f"{value:.2f}" for value in signal[:, 2]],
            "shop": [f"shop {shop}" for shop in shops],
            "code": rng.choice(["7", "007", "12", "x"], rows),
            "day": days.strftime("%Y-%m-%d"),
            "seen": days.tz_localize("Europe/Paris"),
        }
    )


def texts_of(signal, rng):
    """Two columns of text, one of them without spaces and with gaps, beside other columns."""
    filler = ["the", "a", "very", "parcel", "came", "late", "again", "and", "was", "fine"]
    moods = np.array(["awful", "poor", "fair", "good", "superb"])
    steps = np.digitize(signal, [-1, -0.3, 0.3, 1])
    notes = [
        " ".join([*rng.choice(filler, rng.integers(3, 9)), mood]) for mood in moods[steps[:, 0]]
    ]
    signs = list("山川田中本日月火水木")
    titles = ["".join([*rng.choice(signs, 7), "一二三四五"[step]]) for step in steps[:, 1]]
    table = table_of(signal, rng)[["price", "shop"]]
    return table.assign(note=notes, title=np.where(rng.random(len(signal)) < 0.1, None, titles))


def inputs_of(kind, signal, rng):
    """Rows in which the three columns of `signal` can be read, and the settings that they need."""
    noise = rng.normal(size=(len(signal), 520)).astype("f4")
    mixed = (signal @ rng.normal(size=(3, 520))).astype("f4") + 0.5 * noise
    if kind in ("table", "rules"):
        return table_of(signal, rng), {}
    if kind == "text":
        return texts_of(signal, rng), {}
    if kind in ("images", "mirrored"):
        mirror = kind == "mirrored"
        layer = torch_bls.ConvFeatureLayer(1, 4, kernel_size=3, pool=2, mirror=mirror, seed=1)
        return mixed[:, :64].reshape(-1, 1, 8, 8), {"features": layer}
    if kind == "series":
        lengths = rng.integers(12, 21, size=len(signal))
        lengths[0] = 18  # so that even a first call of one row shows that these are padded
        is_padding = np.arange(20) >= lengths[:, None]
        return np.where(is_padding, np.float32("nan"), mixed[:, :20]), {}
    if kind == "backbone":
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return mixed[:, :10], {"features": nn.Sequential(nn.Linear(10, 12), nn.Tanh())}
    if kind == "layer":
        layer = torch_bls.FeatureLayer(10, 12, activation="tanh", seed=1)
        return 50 * mixed[:, :10], {"features": layer}
    if kind == "wide":
        return mixed, {"feature_nodes": 15}
    return mixed[:, :6], {"feature_nodes": 8}


def targets_of(kind, signal, rng):
    noisy = signal + 0.3 * rng.normal(size=signal.shape)
    if kind == "classes":
        is_late = (np.arange(len(signal)) > ROWS / 2) & (noisy[:, 0] > 1)
        return np.where(is_late, 3, noisy.argmax(axis=1)), {}
    if kind == "words":
        return np.array(["ash", "birch", "cedar"])[noisy.argmax(axis=1)], {}
    if kind == "rare":
        return (noisy[:, 0] > 1.6) | (np.arange(len(signal)) == 80), {}  # a fit needs both
    if kind == "values":
        return 100 + noisy[:, 0] + np.sin(2 * signal[:, 1]), {}
    if kind == "outputs":
        return noisy[:, :2].astype("f4"), {}
    return (noisy > 0.3).astype(int), {"task": "multilabel"}


@dataclass(frozen=True)
class Step:
    method: str
    rows: slice
    options: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Story:
    solver_name: str
    x: Any
    y: np.ndarray
    weights: np.ndarray | None
    settings: dict
    steps: list
    key_seed: int = 0

    def data(self, rows):
        return self.x[rows], self.y[rows]

    @property
    def test_x(self):
        return self.x[TEST_ROWS]

    @property
    def is_outsourced(self):
        return self.solver_name not in ("default", "mixed")

    @property
    def is_sampled(self):
        return "gram_rows" in self.settings

    @property
    def backbone(self):
        features = self.settings.get("features")
        return features if isinstance(features, nn.Sequential) else None

    def new_solver(self):
        """An outsourced one's cloud is a Recorder."""
        if self.solver_name == "default":
            return None
        if self.solver_name == "mixed":
            return torch_bls.LocalRidgeSolver("mixed")
        if self.solver_name == "sharing":
            return outsourced(Recorder(three_workers()), "sharing")
        protocol = "paper" if self.solver_name == "paper" else "rotation"
        bits = 4 if self.solver_name == "four bits" else None
        return outsourced(Recorder(), protocol, wire_bits=bits, min_increment_rows=1)

    def new_model(self, solver):
        return torch_bls.BLS(solver=solver, **self.settings)

    def take(self, step, model, data=None, **more):
        """Make one call. Returns its warnings."""
        weights = None if self.weights is None else self.weights[step.rows]
        data = self.data(step.rows) if data is None else data
        options = {**step.options, **more}
        # Twins get the same keys, since those can tip the automatic ridge.
        restart_keys([self.key_seed, step.rows.stop])
        if isinstance(options.get("ridge"), float | list):  # factors, since scales differ widely
            options["ridge"] = np.multiply(options["ridge"], model.ridge if model.report else 100)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            getattr(model, step.method)(data, sample_weight=weights, **options)
        return sorted({str(warning.message) for warning in caught})


def steps_of(rng, is_sampled):
    first = str(rng.choice(["fit", "partial_fit"]))
    seen = int(rng.choice([90, 300] if first == "fit" else [1, 5, 60, 300]))
    if is_sampled:
        seen = 300
    steps = [Step(first, slice(0, seen))]
    for _ in range(3):
        options = {"ridge": [None, None, None, "auto", 3.0][rng.integers(5)]}
        if seen > 5 and rng.random() < 0.25:
            options["feature_nodes"] = int(rng.choice([0, 3]))
            steps.append(Step("add_nodes", slice(0, seen), {"enhancement_nodes": 7, **options}))
        else:
            more = int(rng.choice([1, 12, 70, 200]))
            steps.append(Step("partial_fit", slice(seen, seen + more), options))
            seen += more
    return steps


def story_of(seed):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(ALL_ROWS, 3))
    x, input_settings = inputs_of(input_kind(seed), signal, rng)
    target_kind = rng.choice(TARGETS)
    y, target_settings = targets_of(target_kind, signal, rng)
    settings = {"enhancement_nodes": int(rng.choice([20, 150])), "seed": seed}
    if target_kind == "words" and rng.random() < 0.5:
        settings["class_weight"] = {"ash": 3.0, "birch": 1.0, "cedar": 0.5}
    if rng.random() < 0.2:
        settings["dtype"] = torch.float64
    weights = rng.choice([0.5, 1.0, 4.0], ALL_ROWS) if rng.random() < 0.3 else None
    settings |= input_settings | target_settings
    if is_sampled(seed):
        settings["gram_rows"] = GRAM_ROWS
    steps = steps_of(rng, is_sampled(seed))
    return Story(SOLVERS[seed % len(SOLVERS)], x, y, weights, settings, steps)


def assert_close_but_for_noise(model, other, story, first_row=0):
    """Outsourced models have keys of their own, and so their own rounding.

    What they report of it holds for the scores of the rows that they were fitted on.
    """
    x = story.x[first_row : first_row + model.report.rows]
    reported = sum(each.report.prediction_change or 0.0 for each in (model, other))
    difference = model(x).double() - other(x).double()
    assert float(difference.square().mean().sqrt()) < 0.02 + reported, (model.ridge, other.ridge)


def outputs_of(model, x):
    """The scores, and any probabilities beside them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scores = model(x).double()
        if hasattr(model.readout, "probabilities"):
            return torch.cat([scores, model.predict_proba(x).double()], dim=1)
    return scores
