"""From a sample of the rows to fixed layers and an encoding of the targets."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto import sparse_columns, texts
from torch_bls.auto.layers import basic_nodes
from torch_bls.auto.offers import OFFERS
from torch_bls.auto.recipe import Recipe
from torch_bls.auto.sampling import (
    Samples,
    canonical,
    canonical_order,
    few_of,
    held_out_of,
    is_sorted,
)
from torch_bls.auto.screening import screened, time_columns
from torch_bls.auto.search.pilot import Pilot
from torch_bls.auto.search.search import choose_recipe
from torch_bls.auto.search.vectors import is_mostly_zero
from torch_bls.auto.settings import Settings
from torch_bls.auto.setup import Setup
from torch_bls.auto.workbench import Workbench
from torch_bls.data.balance import Balance, added_totals, class_totals
from torch_bls.data.held_out import HeldOut
from torch_bls.data.inputs import InputForm
from torch_bls.data.ranks import Ranks
from torch_bls.data.repeats import observations, repeat_by_chance
from torch_bls.data.rows import Rows, Sameness, weight_caps
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets, infer_targets
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.table import TableEncoder


@dataclass(frozen=True, kw_only=True)
class Calibration:
    even_rows: Rows  # a few of the calibration rows
    form: InputForm
    recipe: Recipe
    nodes: Nodes
    targets: Targets
    held_out: HeldOut | None
    has_all_rows: bool


def calibrate(
    source: Source,
    setup: Setup,
    ranks: Ranks,
    *,
    is_stream: bool,
    may_estimate_classes: bool,
    announce: Callable[[str], None],
) -> Calibration:
    """`is_stream` says that more rows will follow, and so that these may be a poor sample.

    `announce` is told the name of each step as it begins.
    """
    settings = setup.settings
    announce("sampling the rows")
    column_counts = sparse_columns.rows_by_column(source, settings, ranks)
    samples = Samples(source, ranks)
    sample = samples.for_calibration()
    targets = ranks.first(_targets(sample, settings))
    if settings.class_weight == "balanced" and isinstance(targets, ClassTargets):
        totals = added_totals(ranks.gather(class_totals(source, may_estimate_classes)))
        targets.class_weight = Balance().weights_for(totals)

    held_out = held_out_of(sample, source.feed.judging, targets)
    encoder = _encoder(sample, source.form, targets)
    if encoder is not None and source.form.has_text:
        announce("counting words")
        encoder = texts.with_vocabularies(encoder, samples.larger(), source.form, ranks, is_stream)
    levels = {} if encoder is None else encoder.levels
    unread_columns = () if encoder is None else encoder.unread_columns
    sameness = Sameness(unread_columns)
    sample = replace(sample, x=sameness.blanked(sample.x))
    are_chance = repeat_by_chance(sample, levels, isinstance(targets, ClassTargets))
    distinct = sample.merged()
    order = canonical_order(distinct, encoder)
    rows = distinct[order]
    counts = observations(sample, are_chance)[order]
    x = rows.x if encoder is None else encoder(rows.x)
    may_drift = is_stream or (not source.feed.is_repeatable and is_sorted(sample))
    announce("comparing kinds of nodes")
    recipe = _chosen_recipe(rows, counts, x, targets, source.form, setup, may_drift, held_out)
    recipe = replace(recipe, repeats_are_chance=are_chance, unread_columns=unread_columns)
    if encoder is not None:
        times = time_columns(source.form, source.feed.key_column)
        times = [column for column in times if encoder.places_of([column])]
        recipe = replace(recipe, time_columns=times, trend_columns=encoder.places_of(times))
    if column_counts is not None and is_mostly_zero(x):
        recipe = sparse_columns.with_commonest_columns(recipe, column_counts, is_stream)
    recipe = _first_ranks_recipe(recipe, setup, ranks)

    @functools.cache
    def larger_rows() -> Rows:
        return canonical(replace(samples.larger(), sameness=sameness).merged(), encoder)

    bench = Workbench(
        rows=rows,
        larger_sample=larger_rows,
        targets=targets,
        held_out=held_out,
        vocabularies=[] if encoder is None else encoder.vocabularies,
        options=settings,
        # A stream will have more rows than these, and a width would tell of the targets.
        may_narrow=settings.has_open_width and not is_stream and not setup.solver.shows_only_sizes,
        basic_nodes=functools.partial(
            basic_nodes,
            x=x,
            template=setup.template,
            encoder=encoder,
            input_shape=source.form.shape,
            may_rescale=settings.features == "conv",
        ),
    )
    announce("trying further nodes")
    for offer in OFFERS:
        recipe = _first_ranks_recipe(offer(recipe, bench), setup, ranks)
    announce("making the nodes")
    nodes = bench.nodes(recipe)
    unseen_rows = rows
    if nodes.has_seen_targets:
        unseen_rows = larger_rows()[larger_rows().are_among(recipe.held_out_share)]
    ranks.copy_from_first(nodes)
    form = source.form.for_model(rows.x, recipe.time_axis, nodes.normaliser.mode)
    return Calibration(
        even_rows=few_of(unseen_rows),
        form=form,
        recipe=recipe,
        nodes=nodes,
        targets=targets,
        held_out=held_out,
        has_all_rows=samples.has_all(sample),
    )


def _targets(sample: Rows, settings: Settings) -> Targets:
    if isinstance(settings.class_weight, str):  # whose weights follow once the classes are counted
        return infer_targets(sample, settings.task, {})
    return infer_targets(sample, settings.task, settings.class_weight)


def _encoder(sample: Rows, form: InputForm, targets: Targets) -> TableEncoder | None:
    if not form.kinds:
        return None
    encoder = TableEncoder.learnt(sample.x, form.kinds)
    if encoder.width == 0:
        raise ValueError(
            "No value comes more than twice in any column, so all look like identifiers. Pass "
            "columns of numbers, categories or text. If one is text of very few words, say 'text' "
            "for it in columns= (--columns on the command line)."
        )
    return screened(encoder, sample, form, targets)


def _chosen_recipe(
    rows: Rows,
    counts: np.ndarray,
    x: Tensor,
    targets: Targets,
    form: InputForm,
    setup: Setup,
    may_drift: bool,
    held_out: HeldOut | None,
) -> Recipe:
    """`counts` are the observations that each row stands for."""
    # On a copy, so that the classes get their columns in the order of the pass.
    Y, weight = copy.deepcopy(targets).encode(rows)
    weight = weight * weight_caps(rows.weight / counts)
    if not weight.any():
        raise ValueError(
            "class_weight gives every class of the first rows a weight of zero, which leaves "
            "nothing to learn from. Give some class a weight above zero."
        )
    judges = None
    if held_out is not None:
        is_held_out, is_spared = held_out.for_search(rows)
        weight = np.where(is_spared, 0.0, weight)
        judges = torch.from_numpy(is_held_out[weight > 0])
    if not weight.all():
        is_counted = torch.from_numpy(weight > 0)
        x = x[is_counted]
        Y = Y[is_counted]
        counts = counts[weight > 0]
        weight = weight[weight > 0]
    has_classes = isinstance(targets, ClassTargets)
    may_fence = not has_classes and not may_drift
    candidates = setup.candidates(form, x, has_classes)
    pilot = Pilot(Y, weight, torch.from_numpy(counts), _memberships(Y, targets), judges)
    return choose_recipe(candidates, pilot, setup.template, may_fence)


def _first_ranks_recipe(recipe: Recipe, setup: Setup, ranks: Ranks) -> Recipe:
    """Rounding can tip a close comparison on one rank and not on another."""
    if setup.backbone is None:
        return ranks.first(recipe)
    without_backbone = ranks.first(replace(recipe, features="custom"))
    return replace(without_backbone, features=setup.backbone)


def _memberships(Y: Tensor, targets: Targets) -> Tensor | None:
    """Whether each row has each class or label."""
    if isinstance(targets, ClassTargets) or targets.is_multilabel:
        return Y > 0  # a label's 0 is zero or less, once centred
    return None
