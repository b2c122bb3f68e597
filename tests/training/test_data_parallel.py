import pytest
import torch.distributed as dist

from tests.support.workers import ROOT, torchrun

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="this torch has no distributed")


def test_two_ranks_fit_a_table_as_one_and_exchange_no_more_for_more_rows():
    assert torchrun("-m", "tests.support.ranks_of_a_table", cwd=ROOT).count("passed") == 2


@pytest.mark.full
def test_two_ranks_fit_as_one_and_fail_together():
    assert torchrun("-m", "tests.support.ranks", cwd=ROOT).count("passed") == 2
