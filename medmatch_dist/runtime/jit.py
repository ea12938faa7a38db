"""Decorators that compile kernels, the innermost loops, with numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from medmatch_dist.runtime.kernel_cache import cache_folder

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_REORDER_SUMS = {"reassoc", "nsz"}


def kernel(function: Kernel) -> Kernel:
    """Compile lazily, and cache on disk where a folder is writable.

    There is no fast-math, so a kernel's arithmetic gives the same bits on every processor. Its
    `exp` and `log` are the system's. The cache notices edits to the defining file alone: keep a
    kernel and what it calls in one file, or use `kernel_calling`.
    """
    return _compiled(function)


def kernel_calling(*modules: ModuleType) -> Callable[[Kernel], Kernel]:
    """A `kernel` that calls compiled code in these `modules`, and is compiled anew if they change.

    Numba names a function's cache after the function, so the name is given a hash of their source.
    """
    source = b"".join(Path(str(module.__file__)).read_bytes() for module in modules)

    def decorate(function: Kernel) -> Kernel:
        function.__qualname__ += f"_{hashlib.sha256(source).hexdigest()[:8]}"
        return _compiled(function)

    return decorate


def summing_kernel(function: Kernel) -> Kernel:
    """A `kernel` whose sums may be reordered to use the processor's vector units, as in BLAS.

    Use it for functions that other kernels call, and `summing_entry_point` for those that Python
    calls.
    """
    return _compiled(function, fastmath=_REORDER_SUMS)


def summing_entry_point(function: Kernel) -> Kernel:
    """A `summing_kernel` that gives the same bits when newly compiled and when read from the cache.

    Numba copies each kernel that this one calls into this one's code, and optimises the copy
    again, which can reorder its sums again. The copy has the original's name, and the linker takes
    whichever it met first: the original in a process that compiled it, and the copy in a process
    that read only this kernel from the cache. Here the copies are private, so they always run.
    """
    return _compiled(function, fastmath=_REORDER_SUMS, pipeline_class=_PrivateCopiesCompiler)


class _PrivateCopiesLibrary(JITCodeLibrary):
    """One kernel's code, in which the linker cannot replace the copies of other kernels."""

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            is_kernel = function.name.startswith("_ZN")  # and not part of numba's runtime
            if is_kernel and function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _PrivateCopiesCompiler(Compiler):
    """Numba's usual compiler, writing into a `_PrivateCopiesLibrary`."""

    def __init__(self, typing_context: Any, target_context: Any, _: Any, *rest: Any) -> None:
        library = _PrivateCopiesLibrary(target_context.codegen(), "entry point")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


def _compiled(function: Kernel, **options: Any) -> Kernel:
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, config.CACHE_DIR or cache_folder()
    try:
        return cast(Kernel, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:  # there is no folder to cache in
        return cast(Kernel, numba.njit(error_model="numpy", **options)(function))
    finally:
        config.CACHE_DIR = usual
