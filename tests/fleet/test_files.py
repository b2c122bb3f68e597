"""Every message is a file or bytes."""

import hashlib
import itertools
import os
import pickle
import random
import stat
from pathlib import Path

import pytest

import torch_bls
from tests.support.fuzzing import mutated_bytes
from torch_bls import fleet

FIXTURES = Path(__file__).parent / "version_1"


@pytest.fixture
def messages(parties, shards):
    sent = parties.contributions(shards)
    key = parties.devices[0]
    return [key, key.public, parties.plan, sent[0], sent[0].slip, parties.release(sent)]


def test_bytes_files_and_pickles(messages, tmp_path):
    for message in messages:
        kind, content = type(message), message.to_bytes()
        message.save(tmp_path / kind.__name__)
        assert (tmp_path / kind.__name__).read_bytes() == content
        assert kind.load(tmp_path / kind.__name__).to_bytes() == content
        assert bytes(pickle.loads(pickle.dumps(message))) == content
        assert len(repr(message)) < 200
    assert messages[2].digest == hashlib.sha256(bytes(messages[2])).hexdigest()


def test_other_kinds_and_newer_versions_are_named(messages):
    for message, other in itertools.pairwise(messages):
        with pytest.raises(fleet.FleetError, match="This is a .*, where a .* is needed"):
            type(message).from_bytes(bytes(other))
        with pytest.raises(fleet.FleetError, match="version 2.*Upgrade"):
            type(message).from_bytes(bytes(message).replace(b" 1\n", b" 2\n", 1))


def test_no_changed_message_is_taken(parties, messages):
    for message in messages:
        content = bytes(message)
        rng = random.Random(0)
        changed = [mutated_bytes(content, rng) for _ in range(60)]
        for place in rng.sample(range(min(len(content), 500)), 60):
            changed.append(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        for each in set(changed) - {content}:
            with pytest.raises(fleet.FleetError):
                parties.plan.check(type(message).from_bytes(each))


def test_a_file_past_the_limit_is_not_read(messages, tmp_path):
    messages[4].save(tmp_path / "slip")
    os.truncate(tmp_path / "slip", 2**36)
    with pytest.raises(fleet.FleetError, match="slip: .* over the limit"):
        fleet.Slip.load(tmp_path / "slip")


@pytest.mark.skipif(os.name != "posix", reason="these are POSIX's permissions")
def test_a_private_key_is_its_owners_alone(tmp_path):
    key, path = fleet.Key.generate(), tmp_path / "key"
    path.touch(0o644)
    key.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(FileExistsError, match="overwrite a private key"):
        fleet.Key.generate().save(path)
    path.chmod(0o644)
    with pytest.warns(torch_bls.PrivacyWarning, match="chmod 600"):
        assert fleet.Key.load(path).public == key.public


@pytest.mark.parametrize("name", ["exact", "private"])
def test_a_round_of_version_1_still_finishes(name, shards, tmp_path):
    """Its keys come from fixed bytes, and guard nothing."""
    plan = fleet.Plan.load(FIXTURES / f"{name}.plan")
    sent = [fleet.Contribution.load(FIXTURES / f"{name}{number}.contribution") for number in (0, 1)]
    key = fleet.Key._of_fields([bytes([0]) * 32 + bytes([9]) * 32])
    for release in (
        fleet.Release.load(FIXTURES / f"{name}.release"),
        plan.release([each.slip for each in sent], key, tmp_path),
    ):
        x, y = shards[2]
        assert (plan.finish(sent, [release]).predict(x) == y).mean() > 0.8
