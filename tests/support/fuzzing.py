"""Seeded mutations for every parser of outside bytes, under a cap on memory and on time.

`python -m tests.support.fuzzing RUNS [SEED]` prints how many gave a value, and how many a refusal.
"""

import gzip
import json
import random
import re
import resource
import signal
import struct
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import psutil
import safetensors.torch
import torch

import torch_bls
from tests.support.network import encoded
from tests.support.released_models import CODES, FRAME, IMAGES, NAMES, TABLE, VALUES
from torch_bls import fleet
from torch_bls.checkpoint.container import checksum
from torch_bls.cli.readers.labelled import labelled_table
from torch_bls.cloud import Message, greeting, wire
from torch_bls.datasets.norb_format import read_matrix
from torch_bls.fleet import plan_file

ODD_VALUES = [None, True, -1, 0, 1, 3, 2**31, 10**30, 0.5, 1e308, float("nan"), "", "x", [], {}]
ODD_VALUES += [
    [0],
    [300_000_000, 0],
    [2**40, 2**40],
    [[]],
    "custom",
    "conv",
    "series",
    "dilated",
    "columns",
]
_SPARE_BYTES, _CPU_SECONDS = 2**29, 5


def cap_memory():
    limit = psutil.Process().memory_info().vms + _SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def rewritten(path, change):
    """A model file after `change(tensors, metadata)`, with a checksum to match."""
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load(Path(path).read_bytes())
    change(tensors, metadata)
    if "sha256" in metadata:
        metadata["sha256"] = checksum(metadata, tensors)
    return safetensors.torch.save(tensors, metadata)


def refuse_all(folder):
    """Print how many files in the folder are refused for a reason other than memory."""
    cap_memory()
    refused = 0
    for path in Path(folder).iterdir():
        try:
            torch_bls.load(path)
        except ValueError as error:
            refused += not _is_out_of_memory(error)
    print(refused)


def mutated_bytes(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        low = rng.randrange(len(content) + 1)
        high = low + rng.choice([0, 1, 1, 4, 40])
        odd = json.dumps(rng.choice(ODD_VALUES)).encode()
        fills = [b"", rng.randbytes(high - low), odd, content[low:high] * 2, b"\xff\xff\xff\x7f"]
        content[low:high] = rng.choice([*fills, b"[" * 2000, b'"', b"\n"])
    return bytes(content)


def mutated_json(value, rng):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = mutated_json(value[key], rng)
    return value


def _wire(folder):
    tensors = {"a": torch.ones(2, 3), "b": torch.ones(4, dtype=torch.int8), "c": torch.ones(0, 2)}
    body = encoded(Message("solve", {"ridge": 1.0}, tensors))
    end = 8 + struct.unpack_from("<Q", body)[0]

    def attempt(rng):
        header = json.dumps(mutated_json(json.loads(body[8:end]), rng)).encode()
        structured = struct.pack("<Q", len(header)) + header + body[end:]
        wire.decode(rng.choice([structured, mutated_bytes(body, rng)]))

    return attempt, wire.MalformedMessage


def _greeting(folder):
    line = greeting.encode("uv://127.0.0.1:4321")

    def attempt(rng):
        structured = json.dumps(mutated_json(json.loads(line), rng)).encode()
        greeting.decode(rng.choice([structured, mutated_bytes(line, rng)]))

    return attempt, (ValueError, torch_bls.CloudError)


def _norb(folder):
    content = struct.pack("<5i", 0x1E3D4C55, 3, 2, 3, 4) + bytes(24)
    bomb = gzip.compress(bytes(2**24)) * 64

    def attempt(rng):
        plain = mutated_bytes(content, rng)
        forms = [plain, gzip.compress(plain), mutated_bytes(gzip.compress(content), rng)]
        (folder / "matrix").write_bytes(rng.choice([*forms * 10, gzip.compress(content) + bomb]))
        read_matrix(folder / "matrix")

    return attempt, ValueError


def _layout(folder):
    small = {"enhancement_nodes": 4, "seed": 0}
    conv = torch_bls.ConvFeatureLayer(1, 2, kernel_size=3, pool=2, stride=2, seed=0)
    models = [
        torch_bls.fit(
            (FRAME.assign(kind=NAMES), CODES), feature_nodes=8, class_weight="balanced", **small
        ),
        torch_bls.fit((TABLE, VALUES), feature_nodes=4, **small).add_nodes(
            (TABLE, VALUES), feature_nodes=2
        ),
        torch_bls.fit((IMAGES, NAMES), features=conv, **small),
        torch_bls.fit((TABLE, NAMES), features="conv", **small),
        torch_bls.fit((IMAGES.repeat(2, 2).repeat(2, 3)[:20], NAMES[:20]), **small),
    ]
    for number, model in enumerate(models):
        model.save(folder / f"model{number}", training_state=number < 3)

    def attempt(rng):
        def change(tensors, metadata):
            name, part = rng.choice(sorted(tensors)), rng.randrange(6)
            if part < 3:
                layout = mutated_json(json.loads(bytes(tensors["layout"].tolist())), rng)
                tensors["layout"] = torch.tensor(
                    list(json.dumps(layout).encode()), dtype=torch.uint8
                )
            elif part == 3:
                metadata["record"] = json.dumps(mutated_json(json.loads(metadata["record"]), rng))
            elif part == 4:
                tensors[name] = torch.zeros(
                    rng.choice([(), (1,), (2, 2), (300_000_000, 0), (0, 10**9)])
                )
            else:
                tensors[name] = tensors[name].to(rng.choice([torch.half, torch.int64, torch.bool]))

        content = rewritten(folder / f"model{rng.randrange(len(models))}", change)
        (folder / "crafted").write_bytes(
            mutated_bytes(content, rng) if rng.random() < 0.1 else content
        )
        torch_bls.load(folder / "crafted")

    return attempt, ValueError


def _plan(folder):
    """With a checksum to match, as a dishonest owner would write it."""
    model = torch_bls.fit((TABLE, NAMES), feature_nodes=4, enhancement_nodes=4, seed=0)
    keys = [fleet.Key.generate() for _ in range(2)]
    public = [key.public for key in keys]
    plans = [fleet.Plan(model, public, public, epsilon=epsilon) for epsilon in (None, 1)]

    def attempt(rng):
        fields = plan_file.ENVELOPE.unpacked(rng.choice(plans).to_bytes())
        if rng.random() < 0.5:
            fields[1] = json.dumps(mutated_json(json.loads(fields[1]), rng)).encode()
        else:
            place = rng.randrange(len(fields))
            fields[place] = mutated_bytes(fields[place], rng)
        plan = fleet.Plan.from_bytes(plan_file.ENVELOPE.packed(fields))
        plan.check(plan.contribute((TABLE, NAMES), keys[0]), keys[0])

    return attempt, fleet.FleetError


def _csv(folder):
    content = (
        'Title\nsize;when;kind;y\n1,5;31.12.2020;"a;b";1\nNA;01.02.2021;ü;0\n2;;c;1\n'.encode()
    )

    def attempt(rng):
        (folder / "table.csv").write_bytes(mutated_bytes(content, rng))
        labelled_table(folder / "table.csv", {"target": "y"})

    return attempt, ValueError


def _is_out_of_memory(error):
    return bool(re.search("MemoryError|allocate", repr(error)))


def main(runs, seed=0):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    counts = {}
    with tempfile.TemporaryDirectory() as folder:
        targets = {
            make.__name__[1:]: make(Path(folder))
            for make in (_wire, _greeting, _norb, _layout, _plan, _csv)
        }
        cap_memory()
        for name, (attempt, documented) in targets.items():
            outcomes = counts[name] = Counter(value=0, refusal=0)
            for run in range(runs):
                signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS)  # which ends the process
                try:
                    attempt(random.Random(f"{seed} {run}"))
                    outcomes["value"] += 1
                except documented as error:
                    assert not _is_out_of_memory(error), (name, run, error)
                    outcomes["refusal"] += 1
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(json.dumps(counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
