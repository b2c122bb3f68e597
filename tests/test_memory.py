import pytest
import torch

from torch_bls import cgroups
from torch_bls.memory import Recycler


def test_a_matrix_is_lent_again_only_when_no_view_of_it_is_left():
    recycler, template = Recycler(), (30, 20, torch.float32)
    view = recycler.take(*template).fill_(1)[5:].detach().numpy()
    other = recycler.take(*template).fill_(2)
    assert (view == 1).all()
    del view
    assert (recycler.take(*template) == 1).all() and (other == 2).all()
    assert recycler.take(7, 20, torch.float32).shape == (7, 20)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slice/unit", {"slice/unit/memory.max": "max", "slice/memory.max": "900"}),
        ("0::/outside", {"memory.max": "2000", "memory.high": "900"}),
        ("4:cpu,memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": "900"}),
        (
            "0::/a",
            {
                "a/memory.max": "2000",
                "a/memory.current": "1500",
                "a/memory.stat": "inactive_file 300",
            },
        ),
    ],
)
def test_the_tightest_limit_of_the_processs_own_groups_counts(line, files, monkeypatch):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    files["/proc/self/cgroup"] = line
    monkeypatch.setattr(cgroups, "_read", lambda path: files.get(str(path), ""))
    assert min(cgroups.spare_bytes(own_bytes=100)) == 800
