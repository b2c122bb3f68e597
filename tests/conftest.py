import gc
import json
import os
import shutil
import subprocess

import pytest
import torch
from hypothesis import settings

import torch_bls
from tests.support.clouds import Fault
from tests.support.data import Split, shuffled_digits, write_small_mnist
from tests.support.searches import remembering
from tests.support.workers import ROOT, Credentials, Served, needs_rpc
from torch_bls.auto import stage
from torch_bls.cli import main

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would spend half a second on the libraries' objects


@pytest.fixture(scope="session", autouse=True)
def remembered_searches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stage, "choose_recipe", remembering(stage.choose_recipe))
        yield


@pytest.fixture(autouse=True)
def seeded_layers():
    """A fit without a seed draws one from torch. Keys never do."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def faults_fire():
    """A fault that never fired would let its test pass whatever the code does."""
    yield
    idle = [type(fault).__name__ for fault in Fault.planted if not fault.has_fired]
    Fault.planted.clear()
    assert not idle, "these faults never fired"


@pytest.fixture(scope="session")
def digits():
    return shuffled_digits()


@pytest.fixture(scope="session")
def mnist():
    from torchvision.datasets import MNIST

    try:
        train, test = (MNIST(os.environ["TORCH_BLS_DATA"], train=t) for t in (True, False))
    except (KeyError, RuntimeError):
        pytest.skip("TORCH_BLS_DATA does not name a folder that holds MNIST")
    return Split(train.data[:, None], train.targets, test.data[:, None], test.targets)


@pytest.fixture(scope="session")
def small_mnist(tmp_path_factory):
    write_small_mnist(root := tmp_path_factory.mktemp("data"))
    return root


@pytest.fixture(scope="session")
def tiny_mnist(tmp_path_factory):
    """For examples that fit the default model, whose recipe search is slow on more rows."""
    root = tmp_path_factory.mktemp("data")
    write_small_mnist(root, rows=300)
    return root


OLDER_COMMITS = ("c648c2f", "e4c4ec2", "aa28a13")
RELEASES = [*(pytest.param(commit, marks=pytest.mark.full) for commit in OLDER_COMMITS), "0cbf5c6"]


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with the package as it was released, at wire version 1."""
    archive = tmp_path_factory.mktemp("release") / "release.zip"
    export = ["git", "-C", ROOT, "archive", "--output", archive, request.param, "torch_bls"]
    if not shutil.which("git") or subprocess.run(export, capture_output=True).returncode:
        pytest.skip("the git history is absent")
    shutil.unpack_archive(archive, archive.parent)
    return archive.parent


@pytest.fixture(scope="session")
def credentials(tmp_path_factory):
    return Credentials(tmp_path_factory.mktemp("credentials"))


@pytest.fixture(scope="session")
def https_worker(credentials):
    with Served(*credentials.flags) as worker:
        yield worker


@pytest.fixture(scope="session")
def rpc_worker():
    with Served("--transport", "rpc") as worker:
        yield worker


@pytest.fixture(params=["https", pytest.param("rpc", marks=needs_rpc)])
def transport(request):
    return request.param


@pytest.fixture
def worker(request, transport):
    """A long-lived worker process that tests share."""
    return request.getfixturevalue(f"{transport}_worker")


@pytest.fixture
def connect(transport, credentials):
    access = credentials.access if transport == "https" else {}
    return lambda url, **options: torch_bls.connect(url, **access, **options)


@pytest.fixture
def serve(transport, credentials):
    """Starts a worker process for this test alone."""
    flags = credentials.flags if transport == "https" else ("--transport", "rpc")
    return lambda *more: Served(*flags, *more)


@pytest.fixture
def command(capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def refusal(capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 1
        return capsys.readouterr().err

    return run


@pytest.fixture(scope="session")
def http_worker():
    with Served() as worker:
        yield worker
