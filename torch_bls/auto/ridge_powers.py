"""Finding a ridge for each group of nodes, by changing one of them at a time."""

from collections.abc import Callable, Iterable

# A ridge is a power of this, times the row energy of the nodes that it shrinks.
RIDGE_STEP = 4.0

Powers = tuple[int, ...]  # one for each group


def best_powers(
    error_at: Callable[[Powers], float],
    start: Powers,
    groups: Iterable[int],
    allowed: range,
    least_gain: float = 0.0,
) -> Powers:
    """Each group in turn moves for as long as a step lowers the error by more than that share."""
    best = start
    for group in groups:
        for step in (1, -1):
            while best[group] + step in allowed:
                rival = (*best[:group], best[group] + step, *best[group + 1 :])
                if not error_at(rival) < (1 - least_gain) * error_at(best):
                    break
                best = rival
    return best
