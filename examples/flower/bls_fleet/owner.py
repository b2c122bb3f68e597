"""The owner's side: plan, collect, ask for the releases, and write fleet.safetensors."""

import time
from pathlib import Path

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.serverapp import Grid, ServerApp

import torch_bls
from torch_bls import fleet

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    folder = Path(context.run_config["folder"])
    timeout = float(context.run_config["timeout"])
    roster = [fleet.PublicKey.load(path) for path in sorted(folder.glob("roster/*.pub"))]
    plan = fleet.Plan(torch_bls.load(folder / "public.safetensors"), roster, roster)
    wait_for_sites(grid, len(roster), timeout)

    sent = ask_all(grid, "train", {"plan": plan.to_bytes()}, timeout)
    contributions = [fleet.Contribution.from_bytes(content) for content in sent]
    for contribution in contributions:
        plan.check(contribution)
    slips = [contribution.slip.to_bytes() for contribution in contributions]
    releases = ask_all(grid, "query.release", {"plan": plan.to_bytes(), "slips": slips}, timeout)

    model = plan.finish(contributions, releases)
    model.save(folder / "fleet.safetensors")
    print(f"Learnt {model.report.rows:,} rows of {len(contributions)} sites in one round.")


def wait_for_sites(grid: Grid, sites: int, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while len(list(grid.get_node_ids())) < sites:
        if time.monotonic() > deadline:
            raise TimeoutError(f"Fewer than {sites} SuperNodes have come.")
        time.sleep(0.5)


def ask_all(grid: Grid, kind: str, question: dict, timeout: float) -> list[bytes]:
    messages = [
        Message(RecordDict({"fleet": ConfigRecord(question)}), node, kind)
        for node in grid.get_node_ids()
    ]
    answers = []
    for reply in grid.send_and_receive(messages, timeout=timeout):
        if reply.has_error():
            raise RuntimeError(f"A site refused: {reply.error.reason!r}")
        answers.append(reply.content["fleet"]["sent"])
    return answers
