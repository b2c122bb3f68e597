import re

import numpy as np
import pytest

from tests.support.workers import (
    ENVIRONMENT,
    ROOT,
    forked,
    free_port,
    needs_rpc,
    python,
    running_forked,
    torchrun,
)

TWO_NODES = ROOT / "examples/two_nodes_rpc.py"

OFFLINE_DEMO = """
import runpy, sys, torchvision
torchvision.datasets.MNIST.mirrors = [sys.argv[2]]
runpy.run_path(sys.argv[1])
"""


@pytest.fixture
def flags(small_mnist):
    return ("--root", small_mnist, "--enhancement-nodes", 300)


def accuracy(output):
    return float(re.search(r"accuracy +([\d.]+)%", output)[1])


@pytest.mark.full
def test_the_training_script(flags):
    assert accuracy(forked(ROOT / "examples/train.py", *flags)) > 95


@pytest.mark.full
def test_sharing_among_three_spawned_workers(flags):
    output = forked(ROOT / "examples/sharing.py", *flags)
    assert accuracy(output) > 95 and "protocol      sharing" in output


@pytest.mark.full
def test_the_demo_says_so_in_one_line_where_there_is_no_mnist(tmp_path):
    nowhere = (tmp_path / "no mirror").as_uri() + "/"
    env = {**ENVIRONMENT, "TORCH_BLS_DATA": str(tmp_path)}
    output = forked("-c", OFFLINE_DEMO, ROOT / "examples/demo.py", nowhere, env=env)
    notice, result, *_ = output.splitlines()
    assert "scikit-learn's digits" in notice and accuracy(result) > 93
    assert all(word in output for word in ("passed", "client time", "cloud time", "sent"))


@needs_rpc
@pytest.mark.full
def test_two_nodes_under_torchrun(flags):
    output = torchrun(TWO_NODES, *flags)
    assert accuracy(output) > 95 and "verification  passed" in output


@needs_rpc
@pytest.mark.full
def test_two_nodes_started_by_hand(flags):
    env = {**ENVIRONMENT, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    with running_forked(TWO_NODES, env={**env, "RANK": "1"}) as cloud:
        assert accuracy(forked(TWO_NODES, *flags, env={**env, "RANK": "0"})) > 95
        assert cloud.wait(30) == 0


@pytest.mark.full
def test_from_an_outsourced_fit_to_onnx_runtime(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forked(ROOT / "examples/export_for_device.py")
    assert accuracy(python(ROOT / "examples/predict_on_device.py")) > 90


@pytest.mark.full
def test_from_recordings_to_a_model_that_is_judged_by_wearer(tmp_path):
    rng = np.random.default_rng(0)
    steps = np.arange(10 * 800)
    wearer = steps // 800
    activity = 1 + steps // 400 % 2
    x = np.sin(0.4 * steps * activity)[:, None] + 0.2 * rng.normal(size=(len(steps), 2))
    np.savez(tmp_path / "raw.npz", x=x, activity=activity, wearer=wearer, recording=wearer)
    output = forked(ROOT / "examples/wearables.py", tmp_path / "raw.npz", "--steps", 32)
    assert "3 group(s)" in output and "accuracy      100.0%" in output
    assert "100% of that wearer's windows, with half" in output


@pytest.mark.full
def test_the_fleets_demo():
    output = python(ROOT / "examples/fleet_demo.py")
    alone, together = map(float, re.findall(r"accuracy ([\d.]+)%", output))
    assert alone + 2 < together and len(set(re.findall(r"process \d+", output))) == 5
    assert "was refused: Keyholder 0" in output
