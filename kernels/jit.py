"""How every kernel is compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles a kernel afresh for each literal that another passes it. These are not literals.
YES: Any = np.bool_(True)
NO: Any = np.bool_(False)
any_int: Any = np.int64

_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def _compile(function: Function, **options: Any) -> Function:
    # Numba's cache watches a kernel's own file, and not those of the kernels that it calls. The cache goes by name, so
    # a name that holds a digest of them all keeps an upgrade from running old code.
    function.__qualname__ += f"_{_DIGEST:08x}"
    return numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def kernel(function: Function) -> Function:
    """Compile with sums free to be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inner(function: Function) -> Function:
    """A `kernel` that only other kernels may call. Leaving out its Python wrapper saves much of the compiling."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"}, no_cpython_wrapper=True)


def ordered(function: Function) -> Function:
    """Compile with arithmetic in the order written, for recursions whose speed or accuracy rests on it."""
    return _compile(function, fastmath={"contract"})


def lean(function: Function) -> Function:
    """Compile a function that allocates nothing. Its array views then need no reference counts."""
    return _compile(function, fastmath={"contract"}, _nrt=False)


def spliced(function: Function) -> Function:
    """Paste a function into its callers before they are typed, which lets a `lean` caller take a view from it."""
    return _compile(function, inline="always")


def inlined(function: Function) -> Function:
    """Compile a small function into the loops that call it."""
    return _compile(function, fastmath={"contract"}, forceinline=True, _nrt=False)
