"""The reader, on files written here to the published format."""

import functools
import gzip
import hashlib
import struct
from http.server import SimpleHTTPRequestHandler

import numpy as np
import pytest
from torch.utils.data import DataLoader
from torchvision.transforms import ToTensor

import torch_bls
import torch_bls.datasets
from tests.support.network import serving
from torch_bls.cli import main
from torch_bls.datasets import SmallNORB

LABELS = np.arange(20, dtype="<i4") % 5
IMAGES = np.random.default_rng(0).integers(0, 256, (20, 2, 96, 96), dtype=np.uint8)
CONTENTS = {
    "dat": struct.pack("<6i", 0x1E3D4C55, 4, *IMAGES.shape) + IMAGES.tobytes(),
    "cat": struct.pack("<5i", 0x1E3D4C54, 1, 20, 1, 1) + LABELS.tobytes(),
}


def write_files(folder, zipped):
    folder.mkdir(exist_ok=True)
    for name in SmallNORB.checksums:
        content = CONTENTS["dat" if "-dat." in name else "cat"]
        path = folder / (name if zipped else name.removesuffix(".gz"))
        path.write_bytes(gzip.compress(content, 1) if zipped else content)


@pytest.mark.parametrize("zipped", [False, True])
def test_reads_both_sizes(tmp_path, zipped):
    write_files(tmp_path / "SmallNORB", zipped)
    assert np.array_equal(SmallNORB(tmp_path, size=96).data, IMAGES)
    small = SmallNORB(tmp_path, train=False, transform=ToTensor())
    means = IMAGES.reshape(20, 2, 32, 3, 32, 3).mean(axis=(3, 5))
    np.testing.assert_allclose(small[7][0] * 255, means[7], atol=0.5)
    assert [label for _, label in small] == LABELS.tolist()
    model = torch_bls.fit(DataLoader(small, 8), enhancement_nodes=5)
    assert model.input_shape == (2, 32, 32)


def test_the_command_line_trains_on_it(tmp_path, capsys):
    write_files(tmp_path, zipped=True)
    flags = ["--root", str(tmp_path), "--no-download", "--enhancement-nodes", "5"]
    assert main(["train", "--dataset", "smallnorb", *flags]) == 0
    assert "on 20 test rows" in capsys.readouterr().out


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("size", [3, 1000])
def test_a_truncated_file_is_named(tmp_path, zipped, size):
    write_files(tmp_path, zipped)
    (path,) = tmp_path.glob("*training-dat*")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ValueError, match="training-dat.* truncated"):
        SmallNORB(tmp_path)


def test_a_download_is_kept_only_if_its_checksum_is_right(tmp_path, monkeypatch):
    write_files(mirror := tmp_path / "mirror", zipped=True)
    with pytest.raises(FileNotFoundError, match="download=True"):
        SmallNORB(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(functools.partial(SimpleHTTPRequestHandler, directory=mirror)) as port:
        monkeypatch.setattr(SmallNORB, "mirror", f"http://127.0.0.1:{port}/")
        with pytest.raises(OSError, match="checksum"):
            SmallNORB(tmp_path, download=True)
        assert not list((tmp_path / "SmallNORB").iterdir())
        sums = {path.name: hashlib.md5(path.read_bytes()).hexdigest() for path in mirror.iterdir()}
        monkeypatch.setattr(SmallNORB, "checksums", sums)
        assert len(SmallNORB(tmp_path, download=True)) == 20
    assert len(SmallNORB(tmp_path, download=True)) == 20


def test_the_package_lists_the_data_set_that_it_imports_late():
    assert "SmallNORB" in dir(torch_bls.datasets)
