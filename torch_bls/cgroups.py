"""The memory limits of this process's control group and of its ancestors, on Linux."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
# The limits, the use, and the entry of memory.stat for the part of that which can be reclaimed.
_VERSION_2 = (("memory.max", "memory.high"), "memory.current", "(?:in)?active_file")
_VERSION_1 = (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_(?:in)?active_file")


def spare_bytes(own_bytes: int) -> Iterator[int]:
    """What each limit leaves. `own_bytes` stands for a group's use where that cannot be read."""
    for folder, (limits, usage, reclaimable) in _groups():
        for limit in (_read(folder / name) for name in limits):
            if limit.isdecimal():
                cached = re.findall(rf"^{reclaimable} (\d+)$", _read(folder / "memory.stat"), re.M)
                used = int(_read(folder / usage) or 0) - sum(map(int, cached))
                yield int(limit) - (used if used > 0 else own_bytes)


def _groups() -> Iterator[tuple[Path, tuple[tuple[str, ...], str, str]]]:
    lines = [line.split(":", 2) for line in _read(Path("/proc/self/cgroup")).splitlines()]
    places = {name: line[2] for line in lines if len(line) == 3 for name in line[1].split(",")}
    for controller, files in (("", _VERSION_2), ("memory", _VERSION_1)):
        # A container sees its own group as the root, whatever the path says.
        own = Path(places.get(controller, "").lstrip("/"))
        for group in (own, *own.parents):
            yield _ROOT / controller / group, files


def _read(path: Path) -> str:
    with contextlib.suppress(OSError, ValueError):
        return path.read_text().strip()
    return ""
