"""A summary in the making: what a pass begins with, and adds to."""

from dataclasses import dataclass, field

from torch import Tensor

from torch_bls.auto.settings import GramRows
from torch_bls.data.balance import Balance, Totals
from torch_bls.data.held_out import HeldOut
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.nn.cache import FeatureCache
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import Problem, RidgeSystem
from torch_bls.training.basis import Basis
from torch_bls.training.fitted import Fitted
from torch_bls.training.growth.young_stream import YoungStream


class Workspace:
    """The one ridge system that a fit has open. Taking another closes it."""

    def __init__(self, solver: RidgeSolver, meter: Meter) -> None:
        self.solver = solver
        self.meter = meter
        self._system: RidgeSystem | None = None

    @property
    def system(self) -> RidgeSystem:
        assert self._system is not None
        return self._system

    def open(self, columns: int, template: Tensor, start: Sums | None = None) -> None:
        self.close()  # first, since a worker may have memory for only one
        self._system = self.solver.open(Problem.of_fit(columns, template), self.meter, start)

    def take(self, system: RidgeSystem) -> None:
        self.close()
        self._system = system

    def wrap(self, outer: RidgeSystem) -> None:
        """Go on with a system that holds the present one, and will close it."""
        self._system = outer

    def close(self) -> None:
        if self._system is not None:
            self._system.close()
            self._system = None


@dataclass(kw_only=True)
class Draft:
    """It shares nothing with an earlier model that the pass would change."""

    source: Source
    basis: Basis  # whose targets take in new classes, and whose nodes may gain levels
    kept: KeptRows
    fingerprint: int = 0  # of the rows so far
    balance: Balance | None = None  # before this pass, with class_weight="balanced"
    class_totals: Totals = field(default_factory=dict)  # of this pass's rows
    even_rows: Rows | None = None  # that show a narrow wire what it may round; or else those kept
    earlier: Fitted | None = None  # the model that this one grows from
    may_judge_earlier: bool = True
    young: YoungStream | None = None
    cache: FeatureCache  # of a backbone
    held_out: HeldOut | None = None  # only where the pass is over every row
    has_few_rows: bool = False  # whether the calibration had them all
    gram_rows: GramRows = None  # only where the pass is over every row
    may_gain_levels: bool = True
    warns_of_drift: bool = True
