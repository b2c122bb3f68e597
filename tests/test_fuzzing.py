import json
import sys

import pytest

from tests.support.workers import forked


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.full
def test_any_bytes_give_a_value_or_the_documented_error():
    counts = json.loads(forked("-m", "tests.support.fuzzing", 400))
    assert set(counts) == {"wire", "greeting", "norb", "layout", "plan", "csv"}
    assert all(outcomes["value"] and outcomes["refusal"] for outcomes in counts.values())
