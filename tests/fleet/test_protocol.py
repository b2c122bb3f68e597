"""What each party refuses, and what it can see."""

import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scipy.stats import chisquare

from tests.support.workers import running_forked
from torch_bls import fleet
from torch_bls.fleet.masking.masks import add_mask
from torch_bls.fleet.masking.roster import Roster
from torch_bls.fleet.masking.secure_sum import SecureSum


@pytest.fixture
def sent(parties, shards):
    return parties.contributions(shards)


def words_of(message):
    return np.frombuffer(message._words, "<u8")


def signed(slip, key):
    return replace(slip, _signature=key._signature(slip._statement))


@pytest.mark.parametrize("seed", range(5))
def test_any_vectors_of_any_devices_add_up(seed, tmp_path):
    rng = np.random.default_rng(seed)
    keys = [fleet.Key.generate() for _ in range(6)]
    holders = keys[: rng.integers(1, 4)]
    roster = Roster([key.public for key in keys], [key.public for key in holders], 2)
    secure = SecureSum(rng.bytes(32), roster, int(rng.integers(1, 70_000)))
    present = rng.permutation(6)[: rng.integers(2, 7)]
    vectors = rng.integers(-(2**60), 2**60, (6, secure.entries))
    sent = [secure.contribution(vectors[each].copy(), keys[each]) for each in present]
    releases = [
        secure.release([each.slip for each in sent], key, tmp_path, None) for key in holders
    ]
    total, devices = secure.total(sent[::-1], releases)
    assert (total == vectors[present].sum(axis=0)).all() and devices == len(present)


def test_a_mask_is_one_stream_of_aes():
    words = np.zeros(70_000, "<u8")
    add_mask(words, seed := bytes(range(32)))
    counters = b"".join(number.to_bytes(16, "big") for number in range(35_000))
    assert words.tobytes() == Cipher(algorithms.AES(seed), modes.ECB()).encryptor().update(counters)


def test_sums_look_uniform_to_all_but_the_last_keyholder(parties, shards, sent):
    again = parties.plan.contribute(shards[0], parties.devices[0])
    assert not (words_of(again) == words_of(sent[0])).any()
    masks = np.zeros((2, len(words_of(again))), "<u8")
    for mask, key in zip(masks, parties.keyholders, strict=True):
        add_mask(mask, parties.plan._sum.seed_in(again.slip, key))

    def uniformity(words):
        return chisquare(np.bincount(words.view("u1"), minlength=256)).pvalue

    assert uniformity(words_of(again) - masks[0]) > 1e-9
    assert uniformity(words_of(again) - masks[0] - masks[1]) < 1e-9


def test_a_bad_contribution_is_found_and_left_out(parties, sent):
    content = bytearray(sent[1].to_bytes())
    content[-1] ^= 1
    with pytest.raises(fleet.FleetError, match="device 1 .* is damaged") as refusal:
        parties.plan.check(content)
    assert refusal.value.party == parties.devices[1].public
    good = [sent[0], sent[2]]
    assert parties.plan.finish(good, parties.releases(good)).report.rows == 200


def test_slips_that_are_refused_cost_no_release(parties, shards, sent):
    plan, (first, second, third) = parties.plan, parties.devices
    stranger = fleet.Key.generate()
    slips = [each.slip for each in sent]
    cases = {
        "names device 2 .* is forged": signed(slips[2], stranger),
        "names device 1 .* is forged": replace(slips[2], device=second.public),
        "device 0 .* is repeated": plan.contribute(shards[1], first).slip,
        "device 2 .* is foreign.*another plan": parties.new_plan()
        .contribute(shards[2], third)
        .slip,
        "is foreign.*roster": signed(replace(slips[2], device=stranger.public), stranger),
        # A copy of another device's seeds would show that device's mask twice.
        "device 2 .* does not open": signed(replace(slips[0], device=third.public), third),
        "device 2 .* one seed for each": signed(
            replace(slips[2], _sealed_seeds=slips[2]._sealed_seeds[:1]), third
        ),
    }
    for message, slip in cases.items():
        with pytest.raises(fleet.FleetError, match=message):
            plan.release([slips[0], slip], parties.keyholders[0], parties.folder / "ledger0")
        if "repeated" not in message:
            with pytest.raises(fleet.FleetError, match=message):
                plan.check(slip, parties.keyholders[0])
    with pytest.raises(fleet.FleetError, match="too few devices: 1.*min_devices=2"):
        parties.release(sent[:1])
    assert plan.finish(sent, parties.releases(sent)).report.rows == 300


def test_seeds_do_not_open_in_another_plan(parties, sent):
    other = parties.new_plan()
    moved = signed(replace(sent[0].slip, _plan=other._sum.plan), parties.devices[0])
    with pytest.raises(fleet.FleetError, match="does not open"):
        other.check(moved, parties.keyholders[0])


def test_strangers_take_no_step(parties, shards, sent):
    with pytest.raises(fleet.FleetError, match="roster of devices"):
        parties.plan.contribute(shards[0], parties.keyholders[0])
    with pytest.raises(fleet.FleetError, match="roster of keyholders"):
        parties.plan.release([each.slip for each in sent], parties.devices[0], parties.folder)


def test_what_finish_refuses(parties, shards, sent):
    both = parties.releases(sent[:2])
    (parties.folder / "ledger1").unlink()
    of_three = parties.release(sent, 1)
    newer = parties.plan.contribute(shards[1], parties.devices[1])
    forged = replace(both[1], _words=both[0]._words)
    cases = {
        "keyholder 1 .* is missing": (sent[:2], both[:1]),
        "keyholder 0 .* is repeated": (sent[:2], [both[0], *both]),
        "names keyholder 1 .* is forged": (sent[:2], [both[0], forged]),
        "different slips from device 2": (sent, [both[0], of_three]),
        "device 1 .* whose contribution is missing": (sent[:1], both),
        "device 0 .* is repeated": ([sent[0], *sent[:2]], both),
        "not cover this contribution of device 2": (sent, both),
        "not cover this contribution of device 1": ([sent[0], newer], both),
    }
    for message, arguments in cases.items():
        with pytest.raises(fleet.FleetError, match=message):
            parties.plan.finish(*arguments)


def test_a_keyholder_releases_once(parties, shards, sent):
    first = parties.release(sent)
    assert parties.release(sent[::-1]).to_bytes() == first.to_bytes()
    newer = parties.plan.contribute(shards[0], parties.devices[2])
    for others in (sent[:2], [*sent[:2], newer]):
        with pytest.raises(fleet.FleetError, match="already released.*device 2"):
            parties.release(others)
    parties.plan = parties.new_plan(min_devices=2)
    assert parties.release(parties.contributions(shards[:2])) != first


def test_of_threads_at_once_one_wins(parties, sent):
    def attempt(left_out):
        try:
            return parties.release(sent[:left_out] + sent[left_out + 1 :]).to_bytes()
        except fleet.FleetError as error:
            assert "already released" in str(error)

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(attempt, [0, 1, 2, 3] * 2)) - {None}) == 1


def test_a_damaged_ledger_releases_nothing(parties, sent):
    (parties.folder / "ledger0").write_bytes(b"not a database, but long enough to look at" * 9)
    with pytest.raises(fleet.FleetError, match="ledger .* cannot be used"):
        parties.release(sent)


KEYHOLDER = """
import os, pathlib, signal, sys, time
from torch_bls import fleet
from torch_bls.fleet.masking import secure_sum

folder, fate, *numbers = sys.argv[1:]
os.chdir(folder)
first_release = secure_sum.first_release

def meeting(ledger, plan, keyholder, make):
    def made_when_the_other_has():
        pathlib.Path(f"ready{os.getpid()}").touch()
        for _ in range(3000 * (fate == "races")):
            if len(list(pathlib.Path().glob("ready*"))) == 2:
                break
            time.sleep(0.01)
        return make()

    content = first_release(ledger, plan, keyholder, made_when_the_other_has)
    if fate == "dies":
        os.kill(os.getpid(), signal.SIGKILL)
    return content

secure_sum.first_release = meeting
slips = [fleet.Slip.load(number) for number in numbers]
try:
    fleet.Plan.load("plan").release(slips, fleet.Key.load("key"), "ledger0")
except fleet.FleetError:
    sys.exit(3)
"""


@pytest.fixture
def keyholder_process(parties, sent):
    parties.plan.save(parties.folder / "plan")
    parties.keyholders[0].save(parties.folder / "key")
    for number, contribution in enumerate(sent):
        contribution.slip.save(parties.folder / str(number))
    return lambda *arguments: running_forked("-c", KEYHOLDER, parties.folder, *arguments)


@pytest.mark.full
def test_of_two_processes_that_both_find_no_release_one_wins(keyholder_process):
    with keyholder_process("races", 0, 1) as first, keyholder_process("races", 1, 2) as second:
        assert sorted([first.wait(60), second.wait(60)]) == [0, 3]


@pytest.mark.full
def test_a_release_outlives_a_crash(parties, sent, keyholder_process):
    with keyholder_process("dies", 0, 1) as process:
        assert process.wait(60) == -signal.SIGKILL
    with pytest.raises(fleet.FleetError, match="already released"):
        parties.release(sent)
    assert parties.plan.finish(sent[:2], parties.releases(sent[:2])).report.rows == 200
