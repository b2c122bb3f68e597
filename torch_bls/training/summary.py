"""A summary: what some rows contribute under a basis. Summaries add."""

from dataclasses import dataclass, field

from torch_bls.data.balance import Balance, Totals
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.targets import Label
from torch_bls.judging.unseen import UnseenScores
from torch_bls.judging.verdict import Verdict
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import SIGN_COLUMNS, RidgeSystem
from torch_bls.training.basis import Basis

FINGERPRINTS = 2**64  # they add up modulo this


@dataclass(frozen=True, kw_only=True)
class Summary:
    basis: Basis  # with the classes of these rows
    sums: Sums | RidgeSystem  # or the system that holds them, here or on a worker
    fingerprint: int  # of the rows, in any order
    kept: KeptRows | None = None  # some of the rows themselves, which can judge a model
    foreseen: UnseenScores | None = None  # of rows that went on to correct the weights
    # Of held-out rows, by ridge: for each that was given, or for the one that they chose.
    verdicts: dict[float, Verdict] = field(default_factory=dict)
    later_verdict: Verdict | None = None  # of an increment's rows, on the model before it
    balance: Balance | None = None  # of all the rows, with class_weight="balanced"

    @property
    def rows(self) -> int:
        return self.sums.rows

    @property
    def class_totals(self) -> Totals:
        """The weight with which each class was summed."""
        totals = self.sums.energy[SIGN_COLUMNS:].tolist()
        return dict(zip(self.basis.labels, totals, strict=False))

    def own_sums(self) -> Sums:
        """In this process. Those on a worker are fetched, and verified."""
        return self.sums if isinstance(self.sums, Sums) else self.sums.sums()

    def __add__(self, other: "Summary") -> "Summary":
        if self.basis.digest() != other.basis.digest():
            raise ValueError(
                "These summaries were made with other nodes, or another coding of the inputs or "
                "the targets, so their sums do not add. Make both under one basis."
            )
        basis = self.basis.with_labels([*self.basis.labels, *other.basis.labels])
        kept = None
        if self.kept is not None and other.kept is not None:
            kept = KeptRows.pooled([self.kept, other.kept])
        return Summary(
            basis=basis,
            sums=self._sums_for(basis.labels) + other._sums_for(basis.labels),
            fingerprint=(self.fingerprint + other.fingerprint) % FINGERPRINTS,
            kept=kept,
        )

    def _sums_for(self, labels: list[Label]) -> Sums:
        """With a column of Y for each of these classes, in their order."""
        sums = self.own_sums()
        if labels == self.basis.labels:
            return sums
        column_of = {label: SIGN_COLUMNS + number for number, label in enumerate(labels)}
        places = [*range(SIGN_COLUMNS), *(column_of[label] for label in self.basis.labels)]
        return sums.with_outputs(places, SIGN_COLUMNS + len(labels))
