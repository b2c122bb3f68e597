"""Warning that rounding the rows for the wire has hurt a model, or may have."""

from torch_bls.data.inputs import InputForm
from torch_bls.errors import warn
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.report import Report
from torch_bls.ridge.sums import Rounding

_HARMFUL_LOSS = 0.05  # of squared error


def warn_of_rounding(report: Report, rounding: Rounding, form: InputForm, nodes: Nodes) -> None:
    loss = report.rounding_loss
    if loss is not None and loss > _HARMFUL_LOSS:
        harm = (
            f"has hurt the model: its squared error is about {loss:.0%} higher "
            "(report.rounding_loss)"
        )
    elif rounding.has_four_bits and _is_table_or_text(form, nodes):
        # Much of what they teach lies in weak directions, and rounded sums cannot show its loss.
        harm = (
            "may have hurt the model: four bits can cost a table or a text far more than "
            "report.rounding_loss shows"
        )
    else:
        return
    warn(
        f"Rounding the rows before they were sent {harm}. Fit with {_finer_than(rounding)}, and "
        "look for wild values such as a code for a gap."
    )


def _is_table_or_text(form: InputForm, nodes: Nodes) -> bool:
    """With named columns, or as a plain matrix."""
    if form.schema is not None:
        return True
    has_own_layer = nodes.backbone is not None or isinstance(nodes.first_features, Convolution)
    return len(form.shape) == 1 and not has_own_layer


def _finer_than(rounding: Rounding) -> str:
    if rounding.has_four_bits:
        return "wire_bits=8"
    if rounding.wire_bits in (8, 16, 32):
        return f"wire_bits={2 * rounding.wire_bits}"
    return "LocalRidgeSolver"
