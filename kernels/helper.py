"""A second process that compiles some kernels into the cache, while the first compiles others.

Numba holds one lock while it compiles, so a thread would not help. If the helper fails, the first process finds nothing
in the cache and compiles those kernels itself.
"""

import importlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numba

from dynzoo.kernels.jit import is_missing_from_cache

Call = tuple[Callable[..., object], tuple[object, ...]]
"""A kernel, and arguments of the types that it will be given."""

_started: ContextVar[list[subprocess.Popen[bytes]] | None] = ContextVar("started", default=None)


@contextmanager
def helpers(allowed: bool) -> Iterator[None]:
    """Helpers start only within this block, and none outlives it."""
    started: list[subprocess.Popen[bytes]] = []
    token = _started.set(started if allowed else None)
    try:
        yield
    finally:
        _started.reset(token)
        for process in started:
            process.kill()
            process.wait()


def compile_meanwhile(calls: Sequence[Call]) -> None:
    """Start a helper on those of these kernels that are not yet compiled, and return at once."""
    started = _started.get()
    if started is None or getattr(sys, "frozen", False):  # A frozen program's executable is no Python.
        return
    wanted = [
        (kernel.__module__, kernel.__name__, tuple(map(numba.typeof, arguments)))
        for kernel, arguments in calls
        if is_missing_from_cache(kernel)
    ]
    if not wanted:
        return
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        started.append(process)
        assert process.stdin is not None
        with process.stdin as pipe:
            pickle.dump(wanted, pipe)


if __name__ == "__main__":
    for module, name, signature in pickle.load(sys.stdin.buffer):
        getattr(importlib.import_module(module), name).compile(signature)
