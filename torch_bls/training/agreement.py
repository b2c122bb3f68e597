"""What the ranks of a fit settle before they calibrate: the settings, and the input's form."""

import math
from dataclasses import replace
from typing import Any

from torch_bls.auto.settings import Settings
from torch_bls.data import first_rows
from torch_bls.data.feed import Feed
from torch_bls.data.inputs import InputForm
from torch_bls.data.ranks import Ranks
from torch_bls.data.tables.stacking import distinct_cells, stacked
from torch_bls.training.call import Call


def require_same_call(call: Call, settings: Settings, ranks: Ranks) -> None:
    """Ranks that differ would hang, or add up sums that do not belong together."""
    mine: dict[str, Any] = {name: repr(value) for name, value in vars(settings).items()}
    del mine["seed"], mine["device"]
    mine["target shape"] = call.feed.first_batch().y.shape[1:]
    mine["validation"] = call.validation is None
    mine["groups or time"] = call.feed.judging is None
    _require_same(mine, ranks)
    if call.feed.judging is not None:
        raise ValueError(
            "distributed= adds up the ranks' sums once, so no rows can wait for "
            f"{call.feed.judging.by}=. Pass such rows as validation=, or fit in one process."
        )
    if settings.gram_rows is not None:
        raise ValueError(
            "distributed= adds up the sums of every rank's rows, so it cannot take "
            f"gram_rows={settings.gram_rows!r}. Leave one of them out."
        )
    if settings.solver is not None and settings.solver.is_outsourced:
        raise ValueError(
            "distributed= shares a local fit among ranks. To spread an outsourced fit, run it in "
            "one process and connect to several workers."
        )


def common_form(feed: Feed, settings: Settings, ranks: Ranks) -> InputForm:
    """The form that the first rows of all the shards show together."""
    rule = settings.input_rule
    options = settings.table_options
    if ranks.size == 1:
        return first_rows.learnt_form(feed, rule, options)

    is_table = first_rows.holds_table(feed, rule, options)
    _require_same({"input shape": is_table}, ranks)
    if is_table:
        head = first_rows.table_head(feed)
        _require_same({"input shape": sorted(head.names)}, ranks)
        heads = ranks.gather(distinct_cells(head))
        return first_rows.table_form(stacked(heads), options, ranks.first(feed.target_name))

    # One shard may be alone in showing that the rows are series, or how long they can be.
    own = first_rows.array_form(feed, rule)
    forms = ranks.gather(own)
    common = max(forms, key=lambda form: (form.time_axis is not None, math.prod(form.shape)))
    _require_same({"input shape": replace(own, time_axis=common.time_axis).of_any_length()}, ranks)
    return common


def _require_same(mine: dict[str, Any], ranks: Ranks) -> None:
    everyone = ranks.gather(mine)
    differing = [name for name in mine if any(other[name] != mine[name] for other in everyone)]
    if differing:
        raise ValueError(f"The ranks differ in {', '.join(differing)}. Give them all the same.")
