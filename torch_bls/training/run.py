"""The pipeline: begin, pass over the rows, finish; and all that again if a worker loses the job."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import torch

from torch_bls.arrays import full_precision
from torch_bls.data.ranks import ALONE, Ranks
from torch_bls.judging.validation import require_readable
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver, with_restarts
from torch_bls.ridge.system import RidgeSystem
from torch_bls.threads import one_core
from torch_bls.training.call import Call
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.finish import finish
from torch_bls.training.fitted import Fitted, form_for
from torch_bls.training.one_pass import Pass
from torch_bls.training.pooling import pool_shards


class Plan(Protocol):
    """All in which a first fit, new rows and new nodes differ."""

    def begin(self, workspace: Workspace) -> Draft:
        """Open a system, and say what the pass starts from."""

    def review(self, draft: Draft, system: RidgeSystem) -> None:
        """After the pass: act on what only all the rows together show."""


def run(plan: Plan, call: Call, solver: RidgeSolver, ranks: Ranks = ALONE) -> Fitted:
    meter = Meter()

    def attempt() -> Fitted:
        workspace = Workspace(solver, meter)
        try:
            draft = plan.begin(workspace)
            if call.validation is not None:
                require_readable(call.validation, form_for(draft.nodes, draft.source.form, {}))
            Pass(draft, workspace, call, ranks).run()
            pool_shards(draft, workspace, ranks)
            plan.review(draft, workspace.system)
            return finish(draft, workspace.system, call, ranks)
        except BaseException:
            workspace.close()
            raise

    return with_restarts(attempt, meter, call.can_repeat)


@contextmanager
def training_mode() -> Iterator[None]:
    """What holds throughout a call that trains."""
    with torch.no_grad(), full_precision(), one_core():
        yield
