import json

import numpy as np
import pytest

import torch_bls
from tests.support.kinds import problem
from torch_bls.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    table, y, _ = problem("table")
    table["price"] = y
    for number in range(4):
        table[number::4].to_csv(f"{number}.csv", index=False)
        run(f"fleet key {number}.key")
    run("train 3.csv --target price --enhancement-nodes 20 --save public --training-state")
    return run


PLAN = "fleet plan public --devices 0.key.pub 1.key.pub 2.key.pub --keyholders 3.key.pub"


@pytest.mark.filterwarnings("default::torch_bls.PrivacyWarning")
def test_a_round_with_one_bad_contribution(run, tmp_path):
    run(f"{PLAN} --min-devices 2 --output plan")
    shown = json.loads(run("fleet show plan --json"))
    assert (shown["min_devices"], len(shown["devices"]), shown["epsilon"]) == (2, 3, None)
    assert f"device 2      {shown['devices'][2]}" in run("fleet show plan")
    for number in range(3):
        flags = f"--key {number}.key --output c{number} --digest {shown['digest']}"
        run(f"fleet contribute plan {number}.csv {flags}")
    (tmp_path / "c1").write_bytes((tmp_path / "c1").read_bytes()[:-8] + bytes(8))
    checked = run("fleet check plan c0 c1 c2 c0", status=1)
    assert "c1: The contribution of device 1" in checked and "2 of 4" in checked
    again = "fleet contribute plan 0.csv --key 0.key --output"
    assert "to this plan already" in run(f"{again} c0", status=1)
    run(f"{again} other")
    assert "different runs" in run("fleet check plan c0 other.slip", status=1)
    run("fleet check plan c0.slip c2.slip --key 3.key")
    released = run(
        "fleet release plan c0.slip c2.slip --key 3.key --ledger ledger --output release"
    )
    assert "A new ledger is begun" in released
    assert "overwrite a ledger" in run("fleet finish plan release c0 c2 --output ledger", status=1)
    finished = run("fleet finish plan release c0 c2 --validation 1.csv --output model")
    assert "rows          210" in finished and "validation" in finished
    table, y, _ = problem("table")
    assert np.abs(torch_bls.load("model").predict(table).numpy() - y).mean() < 0.4


def test_refusals(run):
    assert "epsilon=3, delta=1e-05" in run(f"{PLAN} --epsilon 3 --output plan")
    for line, message in {
        "fleet key 0.key": "overwrite a private key",
        f"{PLAN} --output 0.key": "overwrite a private key",
        f"{PLAN} 2.key --output other": "2.key: This is a private key, where a public key",
        "fleet show plan --digest 00": "not the plan that was agreed on",
        "train 3.csv --target price --save 0.key": "overwrite a private key",
        "fleet show public": "no file of a fleet",
        "fleet contribute plan --key 0.key --output c": "Name the device's data",
        "fleet contribute plan 0.csv --key 0.key --output 0.csv": "overwrite an input",
        "fleet release plan c --key 3.key --ledger ledger --output ledger": "overwrite the ledger",
    }.items():
        assert message in run(line, status=1)
