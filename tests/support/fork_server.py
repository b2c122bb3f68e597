"""Imports the heavy libraries once, and forks a process for each request of `forks.py`.

It does not import torch_bls, so each process takes the package from its own PYTHONPATH.
"""

import atexit
import contextlib
import ctypes
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys
import threading
import types

CLONE_NEWNET = 0x40000000
LIBRARIES = (
    "numpy",
    "torch",
    "torch.distributed.rpc",
    "torch.distributed.run",
    "torchvision",
    "pandas",
    "pytest",
    "scipy.linalg",
    "starlette.applications",
    "uvicorn",
)


def import_libraries():
    gc.disable()  # the imports make no garbage worth looking for
    for name in LIBRARIES:
        with contextlib.suppress(ImportError):  # torch may be built without its distributed parts
            importlib.import_module(name)
    gc.freeze()  # or a collection in a forked process would copy every page that it visits
    gc.enable()


def fork_for_each_request():
    """Returns only in a forked process, with the request's socket, its stdout and its stderr."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no zombies are left
    with socket.socket(fileno=os.dup(sys.stdin.fileno())) as requests:
        while True:
            message, descriptors, _, _ = socket.recv_fds(requests, 1, 3)
            if not message:  # the tests have ended
                os._exit(0)
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return descriptors
            for descriptor in descriptors:
                os.close(descriptor)


def watch(pid, link):
    """Tell the test the process's id and then its status. Kill it if the test goes first."""

    def kill_when_abandoned():
        with contextlib.suppress(OSError):
            link.recv(1)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)

    os.setpgid(pid, pid)
    with contextlib.suppress(OSError):
        link.sendall(f"{pid}\n".encode())
    threading.Thread(target=kill_when_abandoned, daemon=True).start()
    _, status = os.waitpid(pid, 0)
    with contextlib.suppress(OSError):
        link.sendall(f"{os.waitstatus_to_exitcode(status)}\n".encode())


def enter_network(name):
    """As `ip netns exec name` does."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open(f"/var/run/netns/{name}") as namespace:
        if libc.setns(namespace.fileno(), CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), f"cannot enter the network namespace {name}")


def take_surroundings(request, stdout, stderr):
    stdin = os.open(os.devnull, os.O_RDONLY)
    for number, descriptor in enumerate((stdin, stdout, stderr)):
        os.dup2(descriptor, number)
        os.close(descriptor)
    if request["network"] is not None:
        enter_network(request["network"])
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    folders = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    sys.path[:0] = [folder for folder in folders if folder]
    # Otherwise every process would draw the same random numbers.
    sys.modules["torch"].seed()
    sys.modules["numpy"].random.seed()


def run_as_python(arguments):
    if arguments[0] == "-c":
        sys.argv = ["-c", *arguments[2:]]
        sys.path.insert(0, "")
        module = types.ModuleType("__main__")
        sys.modules["__main__"] = module
        exec(arguments[1], vars(module))
    elif arguments[0] == "-m":
        sys.argv = arguments[1:]
        sys.path.insert(0, os.getcwd())
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, os.path.dirname(os.path.abspath(arguments[0])))
        runpy.run_path(arguments[0], run_name="__main__")


def leave_at_once_if(is_wanted):
    """Taking torch apart as the interpreter ends costs half a second."""
    if is_wanted.is_set():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def main():
    leaves_at_once = threading.Event()
    atexit.register(leave_at_once_if, leaves_at_once)  # the first to be registered runs last
    import_libraries()
    descriptor, stdout, stderr = fork_for_each_request()
    link = socket.socket(fileno=descriptor)
    with link.makefile() as lines:
        request = json.loads(lines.readline())

    # Only a parent learns a process's status, so this one stays behind to pass it on.
    pid = os.fork()
    if pid != 0:
        os.close(stdout)
        os.close(stderr)
        watch(pid, link)
        os._exit(0)

    link.close()
    take_surroundings(request, stdout, stderr)
    run_as_python(request["arguments"])
    leaves_at_once.set()  # an error or sys.exit, as of the command line, ends the usual way


if __name__ == "__main__":
    main()
