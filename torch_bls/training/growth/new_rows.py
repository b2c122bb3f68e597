"""`partial_fit` on a fitted model."""

from dataclasses import dataclass, replace

from torch_bls.auto.settings import Settings
from torch_bls.data.balance import class_totals
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets
from torch_bls.errors import CloudError, JobLostError
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.faded import MOST_ENLARGEMENT, FadedSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.system import RemoteSystem
from torch_bls.training.call import Call
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.first_fit import fit_afresh
from torch_bls.training.fitted import Fitted, TrainingState, caching
from torch_bls.training.growth.forgetting import faded, leaves_model_to_judge
from torch_bls.training.growth.young_stream import YoungStream
from torch_bls.training.run import run
from torch_bls.training.summary import Summary


def add_rows(earlier: Fitted, call: Call, settings: Settings, decay: float) -> Fitted:
    targets = earlier.summary.basis.targets
    if decay < 1:
        earlier = faded(earlier, call, decay)
    state = earlier.state
    assert state is not None
    solver = settings.solver or LocalRidgeSolver()
    predictor = earlier.predictor
    source = Source(call.feed, predictor.form)
    call.require_rows_to_mix(solver, getattr(targets, "class_weight", None))
    young = state.young
    if young is not None and young.is_outgrown_by(call.feed, predictor.form, targets, solver):
        fitted = fit_afresh(call, settings, earlier, young)
        is_repeatable = earlier.require_history().is_repeatable
        return replace(
            fitted, history=replace(fitted.require_history(), is_repeatable=is_repeatable)
        )

    if predictor.form.schema is None:
        predictor.warn_of_other_form(source.first_rows().x)
    if young is not None:
        young = young.with_rows(source)
    with caching(predictor.nodes.backbone, state.cache):
        return run(_NewRows(earlier, state, source, young, decay), call, solver)


@dataclass(frozen=True)
class _NewRows:
    earlier: Fitted
    state: TrainingState
    source: Source
    young: YoungStream | None  # with the new rows
    decay: float  # which all but the sums have had

    def begin(self, workspace: Workspace) -> Draft:
        history = self.earlier.require_history()
        basis = self.earlier.basis
        self._open(workspace, basis.nodes)
        targets = basis.targets
        if history.balance is not None and isinstance(targets, ClassTargets):
            totals = class_totals(self.source, may_estimate=True)
            targets.class_weight = history.balance.weights_for(totals)
        return Draft(
            source=self.source,
            basis=basis,
            kept=self.state.kept.copy(),
            fingerprint=history.fingerprint,
            balance=history.balance,
            earlier=self.earlier,
            may_judge_earlier=leaves_model_to_judge(self.decay),
            young=self.young,
            cache=self.state.cache,
            # A level's column needs the rows that waited for it.
            may_gain_levels=not self.state.kept.has_forgotten,
            warns_of_drift=self.young is None,  # a young stream will be calibrated again
        )

    def review(self, draft: Draft, summary: Summary) -> None:
        """Any rows will do."""

    def _open(self, workspace: Workspace, nodes: Nodes) -> None:
        sums = self.state.sums
        if isinstance(sums, RemoteSystem):
            enlargement = sums.enlargement if isinstance(sums, FadedSystem) else 1.0
            if enlargement / self.decay <= MOST_ENLARGEMENT:
                workspace.take(_forked(sums, workspace))
                if self.decay < 1:
                    workspace.wrap(FadedSystem.of(workspace.system, self.decay))
                return
            if not sums.can_fetch_sums:
                raise ValueError(
                    f"Under the paper's protocol, all the decays together cannot go below "
                    f"{1 / MOST_ENLARGEMENT:g}. Fit again on the rows that still count."
                )
            workspace.take(_forked(sums, workspace))
            sums = workspace.system.sums()
        start = sums.faded(self.decay) if self.decay < 1 else sums
        workspace.open(nodes.columns, nodes.template, start)


def _forked(parked: RemoteSystem, workspace: Workspace) -> RemoteSystem:
    try:
        return parked.fork(workspace.meter)
    except JobLostError as error:
        raise CloudError(
            "The worker no longer holds this model's job: it was restarted, or the job expired or "
            "was evicted. partial_fit cannot go on from the new rows alone. Load a file that was "
            "saved with training_state=True, or fit again on all the data. The model is unchanged."
        ) from error
