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
    try:
        return cast(Kernel, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        return cast(Kernel, numba.njit(error_model="numpy")(function))
