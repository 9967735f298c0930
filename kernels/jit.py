"""How every kernel is compiled."""

from collections.abc import Callable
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

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile with sums free to be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return numba.njit(fastmath={"contract", "reassoc", "nsz"}, **_OPTIONS)(function)


def inner(function: Function) -> Function:
    """A `kernel` that only other kernels may call. Leaving out its Python wrapper saves much of the compiling."""
    return numba.njit(fastmath={"contract", "reassoc", "nsz"}, no_cpython_wrapper=True, **_OPTIONS)(function)


def ordered(function: Function) -> Function:
    """Compile with arithmetic in the order written, for recursions whose speed or accuracy rests on it."""
    return numba.njit(fastmath={"contract"}, **_OPTIONS)(function)


def lean(function: Function) -> Function:
    """Compile a function that allocates nothing. Its array views then need no reference counts."""
    return numba.njit(fastmath={"contract"}, _nrt=False, **_OPTIONS)(function)


def spliced(function: Function) -> Function:
    """Paste a function into its callers before they are typed, which lets a `lean` caller take a view from it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a small function into the loops that call it."""
    return numba.njit(fastmath={"contract"}, forceinline=True, _nrt=False, **_OPTIONS)(function)
