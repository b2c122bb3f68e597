"""Threads that neither keep a process from exiting, nor crash it as it does.

Python ends a daemon thread wherever it next asks for the interpreter's lock. Inside torch, even to
free a tensor, that aborts the process. So at exit these threads are told to stop, and are waited
for while they compute. One that only waits, as for a dead worker, is safe to leave behind.
"""

import _thread
import atexit
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_TICK_SECONDS = 0.1
_QUIET_SECONDS = 1.0  # without computing, after which the threads count as waiting
_QUIET_SHARE = 0.05  # of one core, below which the process is not computing
_LONGEST_EXIT_SECONDS = 60.0  # since what computes may be a thread of the user's


class _Task:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work
        self.future: Future[Any] = Future()

    def run(self) -> None:
        try:
            self.future.set_result(self.work())
        except BaseException as error:
            self.future.set_exception(error)


class _Threads:
    """It takes no lock, because the garbage collector may start a thread from inside any lock."""

    def __init__(self) -> None:
        self.tasks: dict[object, _Task] = {}
        self.running: set[object] = set()
        self.is_exiting = False
        self.has_stopped_waiting = False

    def enrol(self, task: _Task) -> object:
        """A key for the task. A thread never lets go of its arguments, so it gets only this."""
        key = object()
        self.tasks[key] = task
        self.running.add(key)
        return key

    def run(self, key: object) -> None:
        _this_thread.is_ours = True
        self.tasks[key].run()
        if self.has_stopped_waiting:
            threading.Event().wait()  # it is too late to free what the task holds
        self.release(key)

    def release(self, key: object) -> None:
        del self.tasks[key]  # this may free tensors, so the thread still counts as running
        self.running.discard(key)

    def forget(self) -> None:
        """A forked process has none of its parent's threads."""
        self.running.clear()


class _ThisThread(threading.local):
    is_ours = False


_threads = _Threads()
_this_thread = _ThisThread()


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start `work` on a thread. Once the process is exiting, it is done here and now."""
    task = _Task(work)
    if _threads.is_exiting:
        task.run()
        return task.future
    key = _threads.enrol(task)
    try:
        threading.Thread(target=_threads.run, args=(key,), name="torch_bls", daemon=True).start()
    except RuntimeError:  # no thread is to be had, as in Python 3.12 after the main one's end
        _threads.release(key)
        raise
    return task.future


def from_finalizer(work: Callable[[], None]) -> None:
    """Start work that may as well be left undone. Unlike `threading`, this takes no lock."""
    if _threads.is_exiting:
        return
    key = _threads.enrol(_Task(work))
    try:
        _thread.start_new_thread(_threads.run, (key,))
    except RuntimeError:
        _threads.release(key)


def is_exiting() -> bool:
    return _threads.is_exiting


def must_stop() -> bool:
    """Whether the exit is waiting for this thread. The user's own exit handlers may go on."""
    return _threads.is_exiting and _this_thread.is_ours


def pause(seconds: float, until: threading.Event | None = None) -> None:
    """Sleep, but wake early if the event is set or this thread must stop."""
    until = until or threading.Event()
    end = time.monotonic() + seconds
    while not must_stop():
        left = end - time.monotonic()
        if left <= 0 or until.wait(min(left, _TICK_SECONDS)):
            return


def stop_threads() -> None:
    """At exit: return when every thread has ended, or those that remain are only waiting."""
    if _threads.is_exiting:
        return
    _threads.is_exiting = True
    deadline = time.monotonic() + _LONGEST_EXIT_SECONDS
    try:
        while _threads.running and time.monotonic() < deadline:
            if _busy_seconds_while_waiting() < _QUIET_SHARE * _QUIET_SECONDS:
                break
    finally:
        _threads.has_stopped_waiting = True


def _busy_seconds_while_waiting() -> float:
    """Give the threads a moment to end, and return the processor time that was used meanwhile."""
    used_before = time.process_time()
    end = time.monotonic() + _QUIET_SECONDS
    while _threads.running and time.monotonic() < end:
        time.sleep(_TICK_SECONDS / 5)
    return time.process_time() - used_before


atexit.register(stop_threads)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_threads.forget)
