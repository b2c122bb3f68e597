"""One round of a fleet, with each party in a process of its own, and what each of them saw."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import torch_bls
from torch_bls import fleet

CLASSES_OF_DEVICES = [(0, 1, 2), (3, 4, 5), (6, 7, 8, 9)]
PUBLIC, PRIVATE, TEST = slice(100), slice(100, 1400), slice(1400, None)

own_key = None  # of this process's party; it never leaves the process


def digits(rows):
    bunch = load_digits()
    return bunch.images[rows].astype("f4"), bunch.target[rows]


def make_key():
    global own_key
    own_key = fleet.Key.generate()
    return own_key.public.to_bytes()


def device(plan_bytes, classes):
    plan = fleet.Plan.from_bytes(plan_bytes)
    x, y = digits(PRIVATE)
    is_own = np.isin(y, classes)
    say("A device", f"saw the plan {plan.digest[:12]} and its own {is_own.sum()} rows of {classes}")
    return plan.contribute((x[is_own], y[is_own]), own_key).to_bytes()


def keyholder(plan_bytes, slips, ledger):
    plan = fleet.Plan.from_bytes(plan_bytes)
    say("The keyholder", f"saw the plan and {len(slips)} slips of {len(slips[0])} bytes: no sums")
    return plan.release(slips, own_key, ledger).to_bytes()


def say(party, text):
    print(f"{party:<14}(process {os.getpid()}) {text}", flush=True)


def accuracy(model):
    x, y = digits(TEST)
    return f"accuracy {(model.predict(x).numpy() == y).mean():.1%}"


def owner(devices, holder, ledger):
    asked = [party.submit(make_key) for party in (*devices, holder)]
    model = torch_bls.fit(digits(PUBLIC), enhancement_nodes=500, seed=0, progress=False)
    say("The owner", f"set the layers from {PUBLIC.stop} public rows: {accuracy(model)}")
    *device_keys, holder_key = (answer.result() for answer in asked)
    plan = fleet.Plan(model, device_keys, [holder_key], min_devices=2)

    contributions = []
    for party, classes in zip(devices, CLASSES_OF_DEVICES, strict=True):
        sent = party.submit(device, plan.to_bytes(), classes).result()
        plan.check(sent)
        contributions.append(fleet.Contribution.from_bytes(sent))
        say("The owner", f"saw {len(sent):,} masked bytes, ending in {sent[-12:].hex()}")
    slips = [each.slip.to_bytes() for each in contributions]
    release = holder.submit(keyholder, plan.to_bytes(), slips, ledger).result()
    together = plan.finish(contributions, [release])
    say("The owner", f"saw the total of {together.report.rows:,} rows: {accuracy(together)}")

    say("The owner", "now asks for two of the devices, to subtract them and see the third")
    refusal = holder.submit(keyholder, plan.to_bytes(), slips[:2], ledger).exception()
    say("The owner", f"was refused: {refusal}")


def main():
    context = multiprocessing.get_context("spawn")
    parties = [ProcessPoolExecutor(1, context) for _ in range(len(CLASSES_OF_DEVICES) + 1)]
    try:
        with tempfile.TemporaryDirectory() as folder:
            owner(parties[:-1], parties[-1], Path(folder, "ledger"))
    finally:
        for party in parties:
            party.shutdown()


if __name__ == "__main__":
    main()
