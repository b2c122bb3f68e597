"""When a rival recipe takes the place of the holder, which is the best recipe so far.

Each margin lies between the two pilots' leave-one-out errors, and says which of the two has
to win by it. The search was developed on folds of the training rows of `benchmarks.tables`, which
judges the margins. `benchmarks.series` and `benchmarks.time_to_accuracy` do so for other inputs.
"""

from dataclasses import dataclass, replace

from torch import Tensor

_CLEAR_HARM = (0.1, 3.0)  # to one class: a share of its error, and standard errors
_LEAST_GAIN = 1e-9  # a smaller gain is rounding


@dataclass(frozen=True)
class Trial:
    errors: Tensor  # each row's, when it is left out; predicting the mean gives about 1
    observations: Tensor  # that each row stands for, and whose errors it adds up
    classes: Tensor | None = None  # (rows, classes or labels): whether the row has each

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def beats(self, other: "Trial", share: float, standard_errors: float) -> bool:
        """By that share of the other's error, and by that many standard errors."""
        gains = other.errors - self.errors
        count = float(self.observations.sum())
        deviations = gains / self.observations - gains.sum() / count
        variance = float(self.observations @ deviations.square()) / max(count - 1, 1)
        standard_error = (count * variance) ** 0.5 / len(gains)
        needed = max(share * other.error, standard_errors * standard_error, _LEAST_GAIN)
        return float(gains.mean()) > needed

    def by_class(self) -> list["Trial"]:
        if self.classes is None:
            return []
        each_class = [rows for rows in self.classes.T if rows.any()]
        return [Trial(self.errors[rows], self.observations[rows]) for rows in each_class]


@dataclass(frozen=True, kw_only=True)
class Margin:
    share: float  # of the loser's error, that the winner must gain
    standard_errors: float  # that the winner must gain too
    favours_rival: bool = False  # the rival is then accepted unless the holder wins
    keeps_z: bool = False  # the rival is tried on the holder's feature nodes
    spares_classes: bool = False  # whatever it gains overall, it must clearly harm no class

    def accepts(self, rival: Trial, holder: Trial) -> bool:
        if self.spares_classes:
            pairs = zip(holder.by_class(), rival.by_class(), strict=True)
            if any(ours.beats(theirs, *_CLEAR_HARM) for ours, theirs in pairs):
                return False
        if self.favours_rival:
            return not holder.beats(rival, self.share, self.standard_errors)
        return rival.beats(holder, self.share, self.standard_errors)


# For a change that costs nothing, such as another scaling.
CLEAR = Margin(share=0.003, standard_errors=1.5)
# For one that may cost much more time, such as other feature nodes.
SURE = Margin(share=0.03, standard_errors=3.0)
# For a further block at its best size. It costs time, but can hardly do harm.
FURTHER_BLOCK = Margin(share=0.01, standard_errors=0.5)

# Another gain or weighting of the columns; or threshold nodes.
OTHER_NODES = replace(CLEAR, keeps_z=True)
# Mirroring helps most photographs, but makes one class of two signs that point opposite ways.
MIRROR = replace(CLEAR, spares_classes=True)
# Keeping a wide input's columns. A faint signal in them does not show in a pilot, but it does in
# all the rows.
KEPT_COLUMNS = replace(CLEAR, favours_rival=True)
# The holder's scaling was chosen for other feature nodes than the kept columns, so any gain counts.
SCALING_OF_KEPT_COLUMNS = Margin(share=0.0, standard_errors=0.0)
# Another kind of input, such as a series for a table, is searched unless its default is far behind.
KIND_WORTH_SEARCHING = Margin(share=0.2, standard_errors=3.0, favours_rival=True)
# Outliers are too rare to show in a sample, so it is the fence's harm that has to show. That lies
# in a row or two, which never make more than about one standard error.
FENCE = Margin(share=0.05, standard_errors=0.0, favours_rival=True)
