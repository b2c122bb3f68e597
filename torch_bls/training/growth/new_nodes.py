"""`add_nodes`: a pass over every row so far, with a further group of nodes."""

from dataclasses import dataclass, replace

from torch_bls.auto.layers import grown_nodes
from torch_bls.auto.sampling import Samples, canonical, few_of, held_out_of
from torch_bls.auto.settings import GramRows, Settings
from torch_bls.data.balance import Balance
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.ranks import ALONE
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.nn.cache import FeatureCache
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem
from torch_bls.training.call import Call
from torch_bls.training.corrections.sizes import require_corrections
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.fitted import Fitted, caching
from torch_bls.training.run import run
from torch_bls.training.summary import Summary


def add_nodes(
    earlier: Fitted,
    call: Call,
    settings: Settings,
    feature_nodes: int,
    enhancement_nodes: int,
) -> Fitted:
    if not earlier.require_history().is_repeatable:
        raise ValueError(
            "add_nodes needs every row with the weight that it has in the model, which is not "
            "known after fit_summary or a decay. Fit again with more nodes. The model is unchanged."
        )
    require_corrections(settings.gram_rows, settings.solver)
    if call.feed.judging is not None:
        call.feed.remember()
    source = Source(call.feed, earlier.predictor.form)
    source.head()  # inputs that do not fit are refused before a system is opened
    cache = FeatureCache() if earlier.state is None else earlier.state.cache
    plan = _NewNodes(earlier, source, feature_nodes, enhancement_nodes, settings.gram_rows, cache)
    with caching(earlier.predictor.nodes.backbone, cache):
        return run(plan, call, settings.solver or LocalRidgeSolver())


@dataclass(frozen=True)
class _NewNodes:
    earlier: Fitted
    source: Source
    feature_nodes: int
    enhancement_nodes: int
    gram_rows: GramRows
    cache: FeatureCache

    def begin(self, workspace: Workspace) -> Draft:
        history = self.earlier.require_history()
        basis = self.earlier.basis
        old_nodes = basis.nodes
        targets = basis.targets
        if history.balance is not None and isinstance(targets, ClassTargets):
            # With every row at hand, the weights can be exact.
            targets.class_weight = Balance().weights_for(history.balance.counted)

        columns = old_nodes.columns + self.feature_nodes + self.enhancement_nodes
        sums = self._reusable_sums(targets)
        if sums is None:
            workspace.open(columns, old_nodes.template)
        else:
            problem = Problem.of_fit(columns, old_nodes.template)
            workspace.take(workspace.solver.open_wider(problem, workspace.meter, sums))

        with workspace.meter.phase("calibration"):
            samples = Samples(self.source, ALONE)
            sample = samples.for_calibration()
            rows = canonical(replace(sample, sameness=basis.sameness).merged(), old_nodes.encoder)
            nodes = grown_nodes(
                old_nodes, history.recipe, rows.x, self.feature_nodes, self.enhancement_nodes
            )
        return Draft(
            source=self.source,
            basis=replace(basis, nodes=nodes),
            kept=KeptRows.empty(self.source.form),
            balance=history.balance and Balance(first_imbalance=history.balance.first_imbalance),
            even_rows=few_of(rows[rows.are_among(history.recipe.held_out_share)]),
            earlier=self.earlier,
            young=None,  # since a fresh fit would lose the added nodes
            cache=self.cache,
            held_out=held_out_of(sample, self.source.feed.judging, targets),
            has_few_rows=samples.has_all(sample),
            gram_rows=self.gram_rows,
            may_gain_levels=False,
        )

    def review(self, draft: Draft, summary: Summary) -> None:
        history = self.earlier.require_history()
        if summary.rows != history.rows:
            difference = f"it has {summary.rows:,} rows, not {history.rows:,}"
        elif summary.fingerprint != history.fingerprint:
            difference = "their inputs, targets or weights differ"
        else:
            return
        raise ValueError(
            f"add_nodes got other data than the model was fitted on: {difference}. Pass every row "
            "given to fit and partial_fit, in any order, with the same sample_weight and no random "
            "augmentation. The model is unchanged."
        )

    def _reusable_sums(self, targets: Targets) -> Sums | None:
        """The earlier sums, if this pass would give the same for the old columns."""
        state = self.earlier.state
        if state is None or not isinstance(state.sums, Sums):
            return None
        if self.gram_rows is not None:  # this pass may sum other rows
            return None
        if self.source.feed.judging is not None:  # which solves before all the rows have come
            return None
        if self.earlier.predictor.nodes.late_levels:  # whose columns may lack some earlier rows
            return None
        balance = self.earlier.require_history().balance
        if balance is not None and isinstance(targets, ClassTargets):
            return state.sums if balance.is_summed_with(targets.class_weight) else None
        return state.sums
