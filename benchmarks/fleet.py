"""A fleet's one round: its accuracy, cost and privacy, beside federated averaging."""

import copy
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_bls
from benchmarks.continual import PUBLIC_WEARERS, windows
from benchmarks.support import averaging, data
from benchmarks.support.measure import in_own_process, measured
from benchmarks.support.output import header, row
from benchmarks.support.parts import run_parts
from benchmarks.support.recovery import recovered_rows
from benchmarks.support.solvers import use_one_thread
from torch_bls import fleet

PUBLIC_ROWS = 500
DEVICES = 100
MOST_ROUNDS = 2000


def public_model(split, enhancement_nodes=400, **options):
    public = split.head(PUBLIC_ROWS).train
    options |= {"enhancement_nodes": enhancement_nodes, "seed": 0, "progress": False}
    return torch_bls.fit(public, **options)


def skewed_shards(split):
    """Each class is cut into 20 parts, and each device has parts of two classes."""
    x, y = split.x[PUBLIC_ROWS:], split.y[PUBLIC_ROWS:]
    parts = [list(torch.nonzero(y == label)[:, 0].tensor_split(20)) for label in range(10)]
    shards = []
    for device in range(DEVICES):
        first = device % 10
        second = (first + 1 + device // 10 % 9) % 10
        rows = torch.cat([parts[first].pop(), parts[second].pop()])
        shards.append((x[rows], y[rows]))
    return shards


def new_plan(model, devices, keyholders=1, **terms):
    keys = [fleet.Key.generate() for _ in range(devices + keyholders)]
    public = [key.public for key in keys]
    return fleet.Plan(model, public[:devices], public[devices:], **terms), keys


def write_round(folder, model, shards, **terms):
    plan, keys = new_plan(model, len(shards), **terms)
    plan.save(folder / "plan")
    slips = []
    for number, shard in enumerate(shards):
        contribution = plan.contribute(shard, keys[number])
        contribution.save(folder / f"{number}.contribution")
        slips.append(contribution.slip)
    plan.release(slips, keys[-1], folder).save(folder / "release")


def finished(folder):
    contributions = map(fleet.Contribution.load, folder.glob("*.contribution"))
    release = fleet.Release.load(folder / "release")
    return fleet.Plan.load(folder / "plan").finish(contributions, [release])


def learnt(model, shards, **terms):
    with tempfile.TemporaryDirectory() as folder:
        write_round(Path(folder), model, shards, **terms)
        return finished(Path(folder))


def compare(name, split, model, shards):
    together = learnt(model, shards)
    summary = model.summarise(tuple(map(torch.cat, zip(*shards, strict=True))))
    pooled = copy.deepcopy(model).fit_summary(summary)
    unlike = int((together.predict(split.test_x) != pooled.predict(split.test_x)).sum())
    plan, keys = new_plan(model, len(shards))
    upload = len(plan.contribute(shards[0], keys[0]).to_bytes())
    columns = len(model.weight)
    accuracies = (f"{split.accuracy(each):.2%}" for each in (model, together))
    sizes = f"{upload / 1e6:.1f} MB, {upload / columns**2:.2f} x columns²"
    row(name, len(shards), f"{columns:,}", *accuracies, unlike, sizes)


def accuracy() -> None:
    header("", "Devices", "Columns", "Public rows alone", "The fleet", "Unlike pooled", "Upload")
    split = data.mnist()
    compare("MNIST", split, public_model(split), skewed_shards(split))
    split, wearer = windows()
    x, y = split.train
    is_public = np.isin(wearer, PUBLIC_WEARERS)
    model = torch_bls.fit((x[is_public], y[is_public]), seed=0, progress=False)
    shards = [(x[wearer == each], y[wearer == each]) for each in np.unique(wearer)]
    compare("Wearables", split, model, shards)


def median_seconds(function):
    times = []
    for _ in range(9):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def owners_figures(folder):
    use_one_thread()
    with measured() as figures:
        finished(folder)
    return figures


def cost() -> None:
    split = data.mnist()
    model = public_model(split)
    shard = skewed_shards(split)[0]
    own = median_seconds(lambda: model.summarise(shard))
    header("Keyholders", f"A device's own sums of {len(shard[1])} rows", "Beyond them")
    for keyholders in (1, 3):
        plan, (key, *_) = new_plan(model, DEVICES, keyholders)
        seconds = median_seconds(lambda: plan.contribute(shard, key).to_bytes())  # noqa: B023
        row(keyholders, f"{own:.3f} s", f"{seconds - own:.3f} s")

    model = public_model(split, features="random", feature_nodes=100, enhancement_nodes=900)
    header("Devices, at 1,001 columns", "The owner's added memory", "Its time")
    for devices in (10, 1000):
        shards = list(zip(*(part.tensor_split(devices) for part in split.train), strict=True))
        with tempfile.TemporaryDirectory() as folder:
            write_round(Path(folder), model, shards)
            figures = in_own_process(owners_figures, Path(folder))
        row(f"{devices:,}", f"{figures['added'] / 1e6:.0f} MB", f"{figures['seconds']:.1f} s")


def noise() -> None:
    split = data.mnist()
    shards = skewed_shards(split)
    model = public_model(split)
    header("ε, with δ = 1e-5", "Accuracy: mean of three rounds", "Lowest", "Highest")
    for epsilon in (1, 3):
        scores = [split.accuracy(learnt(model, shards, epsilon=epsilon)) for _ in range(3)]
        row(epsilon, *(f"{each(scores):.2%}" for each in (statistics.mean, min, max)))


def attack() -> None:
    """By the owner, on a total of few rows, under dense layers."""
    split = data.mnist()
    model = public_model(split, features="random", feature_nodes=800, enhancement_nodes=700)
    x, y = (part[PUBLIC_ROWS : PUBLIC_ROWS + 100] for part in split.train)
    header("A total of 100 rows", "Rows recovered")
    for epsilon in (None, 8, 1):
        together = learnt(model, [(x[:50], y[:50]), (x[50:], y[50:])], epsilon=epsilon)
        gram = together._require_fitted().summary.own_sums().gram
        found = recovered_rows(model, gram, x, split.x[:PUBLIC_ROWS], steps=600)
        row("No noise" if epsilon is None else f"ε = {epsilon}", found)


@torch.no_grad()
def accuracy_of(network, split):
    predicted = torch.cat([network(block).argmax(dim=1) for block in split.test_x.split(500)])
    return float((predicted == split.test_y).double().mean())


def averaged() -> None:
    """It stops as soon as the test split shows a mark, which favours it."""
    split = data.mnist()
    header("Federated averaging reaches", "Rounds", "Upload for each device")
    marks = [0.98, 0.99]
    best = 0.0
    for number, network in enumerate(averaging.rounds_of_averaging(skewed_shards(split)), 1):
        if number % 10 == 0:
            best = max(best, accuracy_of(network, split))
        if best >= marks[0] or number == MOST_ROUNDS:
            turns = number * averaging.DEVICES_A_ROUND / DEVICES
            size = f"{turns * sum(each.nbytes for each in network.parameters()) / 1e6:.1f} MB"
            row(f"{min(best, marks.pop(0)):.2%}", number, size)
        if not marks or number == MOST_ROUNDS:
            return


PARTS = {
    "accuracy": accuracy,
    "cost": cost,
    "noise": noise,
    "attack": attack,
    "averaging": averaged,
}


def main() -> None:
    use_one_thread()
    warnings.simplefilter("ignore")
    run_parts(__doc__, PARTS)


if __name__ == "__main__":
    main()
