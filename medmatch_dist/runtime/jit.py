"""Compilation of kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def kernel(function: Kernel) -> Kernel:
    """Compile lazily, and cache on disk where a folder is writable.

    There is no fast-math, so a kernel gives the same bits on every processor. The cache notices
    edits to the defining file alone: keep a kernel and what it calls in one file.
    """
    return _compiled(function)


def summing_kernel(function: Kernel) -> Kernel:
    """The same, but free to reorder sums for the processor's vectors, as BLAS is."""
    return _compiled(function, fastmath={"reassoc", "nsz"})


def _compiled(function: Kernel, **options: Any) -> Kernel:
    try:
        return cast(Kernel, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:
        return cast(Kernel, numba.njit(error_model="numpy", **options)(function))
