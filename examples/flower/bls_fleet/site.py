"""A site's two steps. Its node config names a folder with site.key, rows.npz and roster/*.pub."""

import functools
import logging
from pathlib import Path

import numpy as np
from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from torch_bls import fleet

app = ClientApp()


def refusing_quietly(step):
    """Flower would send the owner an error's text, which may quote a row."""

    @functools.wraps(step)
    def guarded(message: Message, context: Context) -> Message:
        try:
            return step(message, context)
        except Exception:
            logging.exception("This site refuses.")
            return Message(Error(0, "The site's own log says why."), reply_to=message)

    return guarded


@app.train()
@refusing_quietly
def contribute(message: Message, context: Context) -> Message:
    folder = Path(context.node_config["folder"])
    plan = agreed_plan(message, folder)
    rows = np.load(folder / "rows.npz")
    contribution = plan.contribute((rows["x"], rows["y"]), fleet.Key.load(folder / "site.key"))
    return reply(message, contribution.to_bytes())


@app.query("release")
@refusing_quietly
def release(message: Message, context: Context) -> Message:
    folder = Path(context.node_config["folder"])
    plan = agreed_plan(message, folder)
    slips = message.content["fleet"]["slips"]
    released = plan.release(slips, fleet.Key.load(folder / "site.key"), folder / "ledger")
    return reply(message, released.to_bytes())


def agreed_plan(message: Message, folder: Path) -> fleet.Plan:
    """The roster came by another way than the owner, who could otherwise list its own keys."""
    plan = fleet.Plan.from_bytes(message.content["fleet"]["plan"])
    roster = {fleet.PublicKey.load(path) for path in folder.glob("roster/*.pub")}
    if not set(plan.devices) == set(plan.keyholders) == roster or plan.min_devices < len(roster):
        raise ValueError("This site takes part only with all the sites on its roster.")
    return plan


def reply(message: Message, content: bytes) -> Message:
    return Message(RecordDict({"fleet": ConfigRecord({"sent": content})}), reply_to=message)
