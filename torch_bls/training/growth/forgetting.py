"""What a model lets go of: the weight of its earlier rows, or the rows that it holds."""

from dataclasses import replace
from typing import Any

from torch_bls import checks
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.rows import faded_weights
from torch_bls.ridge.faded import MOST_ENLARGEMENT
from torch_bls.ridge.sums import Sums
from torch_bls.training.call import Call
from torch_bls.training.fitted import Fitted, TrainingState


def leaves_model_to_judge(decay: float) -> bool:
    """Whether enough stays of a model for a verdict on it to say something of the next."""
    return decay >= 0.5


def checked_decay(decay: Any) -> float:
    value = checks.real_number("decay", decay)
    if not 1 / MOST_ENLARGEMENT <= value <= 1:
        raise ValueError(
            "decay multiplies the weight of the earlier rows, so it is from "
            f"{1 / MOST_ENLARGEMENT:g} to 1, not {decay}. To forget them all, call fit."
        )
    return value


def faded(earlier: Fitted, call: Call, decay: float) -> Fitted:
    """All but its sums, which fade when they are opened."""
    history = earlier.require_history()
    state = earlier.state
    assert state is not None
    balance = None if history.balance is None else history.balance.faded(decay)
    young = state.young
    if young is not None:
        rows = replace(young.rows, weight=faded_weights(young.rows.weight, decay))
        young = replace(young, rows=rows)
    verdict = None  # unless new judges join it, it would speak only of rows that are fading
    if state.verdict is not None and call.feed.judging and leaves_model_to_judge(decay):
        weight = (decay * state.verdict.weight).clamp(min=1 / MOST_ENLARGEMENT**2)
        verdict = replace(state.verdict, weight=weight)
    state = replace(
        state,
        kept=state.kept.faded(decay),
        tuned_trace=decay * state.tuned_trace,
        verdict=verdict,
        young=young,
    )
    history = replace(history, balance=balance, is_repeatable=False)
    return replace(earlier, history=history, state=state)


def without_rows(fitted: Fitted) -> Fitted:
    """Neither their inputs, nor their nodes, nor their targets."""
    state = fitted.state
    assert state is not None
    sums = state.sums.with_gram() if isinstance(state.sums, Sums) else state.sums
    kept = KeptRows.forgotten(fitted.predictor.form, sums.rows)
    kept.groups = state.kept.groups
    return replace(fitted, state=TrainingState(sums=sums, kept=kept, tuned_trace=state.tuned_trace))
