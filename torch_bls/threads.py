"""Using idle cores, without losing time when they are busy.

torch shares each operation among its threads, which spin while they wait for each other. When
another program holds one of their cores, every small operation waits for that core's turn, and a
fit takes ten times as long. So the library runs each operation on one thread, and gives whole
blocks of rows to further threads, which sleep when they wait.

No setting of the process is changed: OpenMP and MKL keep their limits for each thread.

A backbone and a loader are the user's code, and may not be safe to run twice at once. They get as
many of torch's threads as there are idle cores, so their last bits can depend on the load.
"""

import ctypes
import functools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

# The system counts idle time in ticks of 10 ms, so a shorter look would be mostly rounding.
_GAUGE_SECONDS = 0.2
_FREE_SHARE = 0.75  # of its time, for which a core must be free to count as idle


class _Allowance:
    """The threads that the user allows torch, and how many cores are free for them."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._idle_cores = 1  # until it has been measured
        self._last_reading: tuple[float, float] | None = None

    def idle_cores(self) -> int:
        """Those that other programs have left alone since the last look."""
        if self.threads == 1 or is_forked():
            return 1
        now = time.perf_counter()
        if self._last_reading is None:
            self._last_reading = (now, _free_core_seconds())
        then, free_then = self._last_reading
        if now - then >= _GAUGE_SECONDS:
            free_now = _free_core_seconds()
            cores = (free_now - free_then) / (now - then)
            self._idle_cores = max(1, min(self.threads, int(cores + 1 - _FREE_SHARE)))
            self._last_reading = (now, free_now)
        return self._idle_cores


class _ThreadState(threading.local):
    allowance: _Allowance | None = None  # set while this thread is within `one_core`


_state = _ThreadState()
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC
_first_process = os.getpid()
_turns: WeakKeyDictionary[object, threading.RLock] = WeakKeyDictionary()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_turns.clear)  # whoever held a turn is not in the child


def is_forked() -> bool:
    """If so, torch's threads may be the parent's, and an operation would wait for them for ever."""
    return os.getpid() != _first_process or _was_forked_before_import()


@functools.cache
def _was_forked_before_import() -> bool:
    """Linux notes whether a process has run a program of its own since its fork."""
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except (OSError, IndexError):
        return False
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def turn_at(owner: object) -> threading.RLock:
    """A lock for the calls that change `owner`. It is no part of its copies and pickles."""
    return _turns.setdefault(owner, threading.RLock())


@contextmanager
def one_core() -> Iterator[None]:
    """Run this thread's torch operations on this thread alone."""
    outer = _state.allowance
    try:
        _state.allowance = outer or _Allowance(torch.get_num_threads())
        with _limited_to(1):
            yield
    finally:
        _state.allowance = outer


@contextmanager
def idle_cores() -> Iterator[None]:
    """Within `one_core`, give the idle cores to work that cannot be cut into blocks.

    That is the user's own code above all, which may not be safe to run twice at once.
    """
    if _state.allowance is None:
        yield
        return
    with _limited_to(_state.allowance.idle_cores()):
        yield


def allowed_threads() -> int:
    """How many items `in_parallel` takes on at once."""
    return 1 if _state.allowance is None else _state.allowance.threads


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """function(item) for each item. Within `one_core`, several run at once.

    Each is computed once, by one thread, so the results do not depend on how many there are.
    """
    threads = min(allowed_threads(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    # torch keeps these modes for each thread.
    is_inference = torch.is_inference_mode_enabled()
    has_gradients = torch.is_grad_enabled()
    waiting = deque(enumerate(items))
    results: dict[int, Result] = {}

    def work() -> None:
        with (
            _limited_to(1),
            torch.inference_mode(is_inference),
            torch.set_grad_enabled(has_gradients),
        ):
            while (task := _next_of(waiting)) is not None:
                number, item = task
                results[number] = function(item)

    with ThreadPoolExecutor(threads, thread_name_prefix="torch_bls") as pool:
        try:
            workers = []
            with suppress(RuntimeError):  # a pool takes no work once the main thread has returned
                for _ in range(threads):
                    workers.append(pool.submit(work))
            for worker in as_completed(workers):
                worker.result()
            work()
        finally:
            waiting.clear()
    return [results[number] for number in range(len(items))]


def _next_of(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextmanager
def _limited_to(threads: int) -> Iterator[None]:
    torch.get_num_threads()  # torch sets a thread's count on first use, which would undo the limit
    before = _limit_mkl()(threads)
    try:
        with _openmp().limit(limits=threads):
            yield
    finally:
        _limit_mkl()(before)


def _free_core_seconds() -> float:
    """A running total of the time that our cores were idle, or worked for this process."""
    import psutil

    cores = psutil.cpu_times(percpu=True)
    if hasattr(os, "sched_getaffinity"):
        ours = os.sched_getaffinity(0)
        cores = [core for number, core in enumerate(cores) if number in ours] or cores
    idle = sum(core.idle + getattr(core, "iowait", 0.0) for core in cores)
    return idle + time.process_time()


@functools.cache
def _limit_mkl() -> Callable[[int], int]:
    """After `torch.set_num_threads`, the MKL inside torch keeps a count of its own."""
    for library in Path(torch.__file__).parent.glob("lib/*torch_cpu.*"):
        with suppress(OSError, AttributeError):
            return ctypes.CDLL(str(library)).MKL_Set_Num_Threads_Local
    return lambda count: 0


@functools.cache
def _openmp() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")
