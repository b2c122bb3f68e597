import pytest
import torch.distributed as dist

from tests.support.workers import ROOT, torchrun


@pytest.mark.skipif(not dist.is_available(), reason="this torch has no torch.distributed")
@pytest.mark.full
def test_two_ranks_fit_as_one_and_fail_together():
    assert torchrun("-m", "tests.support.ranks", cwd=ROOT).count("passed") == 2
