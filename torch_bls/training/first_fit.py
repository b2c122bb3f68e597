"""A fit from nothing, on one rank or several."""

from dataclasses import dataclass, replace

import torch

from torch_bls.auto.screening import warn_of_unused_categories
from torch_bls.auto.settings import Settings
from torch_bls.auto.setup import Setup, set_up
from torch_bls.auto.stage import calibrate
from torch_bls.data.balance import Balance, Totals
from torch_bls.data.feed import Feed
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.ranks import ALONE, Ranks
from torch_bls.data.source import CALIBRATION_ROWS, Source
from torch_bls.data.targets import ClassTargets
from torch_bls.errors import warn
from torch_bls.memory import require_rows
from torch_bls.nn.cache import FeatureCache
from torch_bls.training import late_levels
from torch_bls.training.agreement import common_form
from torch_bls.training.basis import Basis
from torch_bls.training.call import Call
from torch_bls.training.corrections.sizes import require_corrections
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.fitted import Fitted, caching
from torch_bls.training.growth import young_stream
from torch_bls.training.growth.young_stream import YoungStream
from torch_bls.training.progress import calibration_progress
from torch_bls.training.run import run
from torch_bls.training.summary import Summary


def first_fit(call: Call, settings: Settings, ranks: Ranks, is_stream: bool) -> Fitted:
    """`is_stream` says that more rows will follow."""
    settings = _without_group_column(settings, call.feed)
    source = Source(call.feed, common_form(call.feed, settings, ranks))
    return _fit(call, source, settings, ranks, FeatureCache(), is_stream, is_increment=is_stream)


def fit_afresh(call: Call, settings: Settings, earlier: Fitted, young: YoungStream) -> Fitted:
    """On the rows of a young stream and the call's together."""
    assert earlier.history is not None and earlier.state is not None
    nodes = earlier.predictor.nodes
    task = young_stream.task_for(call.feed, settings.task, earlier.history.targets)
    settings = replace(settings, task=task, seed=earlier.history.recipe.seed)
    settings = replace(settings, device=nodes.template.device)
    if nodes.template.dtype in (torch.float32, torch.float64):  # the model may have been converted
        settings = replace(settings, dtype=nodes.template.dtype)
    if nodes.backbone is not None:  # as it was, whatever the user has done to theirs since
        settings = replace(settings, features=nodes.backbone.module)
    settings = _without_group_column(settings, call.feed)
    first_new_batch = call.feed.ahead(1)[-1]
    source = young.followed_by(call.feed, earlier.predictor.form, settings)
    if source.form.schema is None:
        earlier.predictor.warn_of_other_form(next(source.rows_of(first_new_batch)).x)
    cache = earlier.state.cache
    fitted = _fit(call, source, settings, ALONE, cache, young.is_stream, is_increment=True)
    if earlier.state.verdict is not None and call.feed.judging is None:
        by = earlier.state.verdict.by
        warn(
            f"The model had few rows and was fitted afresh, without {by}=, so it is now judged on "
            f"rows like its own. Pass {by}= in every call."
        )
    had_classes = isinstance(earlier.history.targets, ClassTargets)
    if had_classes and not isinstance(fitted.require_history().targets, ClassTargets):
        warn(
            "The first targets looked like classes, but the new ones are values, so the model is "
            "now a regression. Pass task='regression' or task='classification' to settle it."
        )
    return fitted


def _without_group_column(settings: Settings, feed: Feed) -> Settings:
    if feed.judging is None or feed.judging.by != "groups" or feed.key_column is None:
        return settings
    columns = {str(name): kind for name, kind in (settings.columns or {}).items()}
    return replace(settings, columns={**columns, feed.key_column: "ignore"})


def _fit(
    call: Call,
    source: Source,
    settings: Settings,
    ranks: Ranks,
    cache: FeatureCache,
    is_stream: bool,
    is_increment: bool,
) -> Fitted:
    require_corrections(settings.gram_rows, settings.solver)
    if call.feed.judging is not None:
        call.feed.remember()
    setup = set_up(settings, source, call.ridge.is_auto, ranks)
    progress = call.progress if ranks.rank == 0 else False
    plan = _FirstFit(source, setup, ranks, cache, is_stream, is_increment, progress)
    with caching(setup.backbone, cache):
        return run(plan, call, setup.solver, ranks)


@dataclass(frozen=True)
class _FirstFit:
    source: Source  # in its form before any calibration
    setup: Setup
    ranks: Ranks
    cache: FeatureCache
    is_stream: bool
    is_increment: bool  # whether the user called `partial_fit`
    progress: bool | None

    def begin(self, workspace: Workspace) -> Draft:
        # The system comes first, so that a width that cannot be solved is refused at once.
        workspace.open(self.setup.columns, self.setup.template)
        rows = min(CALIBRATION_ROWS, self.source.feed.expected_rows() or CALIBRATION_ROWS)
        require_rows(rows, self.setup.columns, self.setup.template)
        source = Source(self.source.feed, self.source.form)
        source.level_names = self.source.level_names
        with workspace.meter.phase("calibration"), calibration_progress(self.progress) as announce:
            young = YoungStream.begun(source, self.is_stream, self.ranks)
            calibration = calibrate(
                source,
                self.setup,
                self.ranks,
                is_stream=self.is_stream,
                may_estimate_classes=self.is_increment,
                announce=announce,
            )
            source.form = calibration.form
            basis = Basis(
                form=calibration.form,
                nodes=calibration.nodes,
                targets=calibration.targets,
                recipe=calibration.recipe.for_later_nodes(),
            )
            fewest_rows = workspace.solver.min_new_column_rows
            basis, may_gain_levels = late_levels.surveyed(basis, source, self.ranks, fewest_rows)
        if basis.nodes.columns != self.setup.columns:
            workspace.open(basis.nodes.columns, self.setup.template)
        is_balanced = self.setup.settings.class_weight == "balanced"
        return Draft(
            source=source,
            basis=basis,
            kept=KeptRows.empty(basis.form),
            balance=Balance() if is_balanced else None,
            even_rows=calibration.even_rows,
            young=young,
            cache=self.cache,
            held_out=calibration.held_out,
            has_few_rows=calibration.has_all_rows,
            gram_rows=self.setup.settings.gram_rows,
            may_gain_levels=may_gain_levels,
        )

    def review(self, draft: Draft, summary: Summary) -> None:
        targets = summary.basis.targets
        if isinstance(targets, ClassTargets):
            self._check_classes(targets, summary.class_totals)
        warn_of_unused_categories(summary.basis.form)
        if draft.young is not None and draft.young.is_grown_up(targets, self.setup.solver):
            draft.young = None

    def _check_classes(self, targets: ClassTargets, totals: Totals) -> None:
        weighty = {label for label, total in totals.items() if total > 0}
        if len(weighty) < 2 and not self.is_stream:
            raise ValueError(
                f"The data has only one class with any weight, {list(weighty)}, and "
                "classification needs at least two. Check the labels, or pass task='regression' if "
                "they are values."
            )
        absent = targets.class_weight.keys() - set(targets.labels)
        unnamed = weighty - targets.class_weight.keys()
        if absent and unnamed:  # as when "1" stands for 1
            warn(f"class_weight names {list(absent)}, which the data's classes do not include.")
