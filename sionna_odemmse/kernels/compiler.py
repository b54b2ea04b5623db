"""Compiles the program for one detector and precision, and keeps it on disk."""

import contextlib
import functools
import gc
import hashlib
import importlib
import pickle
import threading
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

from . import circuit, linear, program
from .job import COMMON, Fields
from .lanes import BYTES

_COMPILING = threading.Lock()
# The files outside this folder whose constants the kernel uses.
_SHARED = ("utils/numerics.py", "circuit/__init__.py", "schedules/quadrature.py")
# Numba's settings that change the code it writes, besides the choice of a CPU.
_OPTIONS = (
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
)


class Compiled(NamedTuple):
    run: program.Program
    records: tuple[np.dtype, np.dtype]  # the common one, and that of the detector's settings


class _Detector(ModuleType):
    """Numba looks up a module's routines as it compiles, and keys its cache by this pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.__name__,)


def _detector(name: str, in_circuit: bool) -> Any:
    file = importlib.import_module(f".detectors.{name}", __package__)
    detector = _Detector(f"{name}_in_circuit" if in_circuit else name)
    detector.LINEAR = hasattr(file, "find_filter")  # type: ignore[attr-defined]
    parts = (circuit if in_circuit else linear).detector(file) if detector.LINEAR else vars(file)
    vars(detector).update({x: parts[x] for x in ("SETTINGS", "reserve", "prepare", "detect")})
    return detector


def _record(fields: Fields) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


def fingerprint() -> str:
    """All that shapes the compiled code. Numba itself would notice a change in one file alone."""
    folder = Path(__file__).parent
    files = [*sorted(folder.rglob("*.py")), *(folder.parent / x for x in _SHARED)]
    machine = (
        BYTES,
        cpu_target.target_context.codegen().magic_tuple(),  # the CPU and its features
        [repr(getattr(numba.config, name, None)) for name in _OPTIONS],
        [x.__version__ for x in (numba, llvmlite, np)],
    )
    content = [repr(machine).encode(), *(file.read_bytes() for file in files if file.is_file())]
    return hashlib.sha256(b"".join(content)).hexdigest()[:16]


@functools.cache
def _compiled(name: str, in_circuit: bool, single: bool) -> Compiled:
    detector = _detector(name, in_circuit)
    # The last field keeps Numba from taking one detector's record for a part of another's.
    records = (
        _record(COMMON),
        _record(detector.SETTINGS | {f"end_of_{detector.__name__}": np.int64}),
    )
    signature = numba.int64(*(numba.from_dtype(x)[::1] for x in records), numba.int64[::1])
    source: Any = program.source(detector, single)
    # The name is that of the cache's files, which two processes must not write for two programs.
    source.__qualname__ = f"{detector.__name__}_{'single' if single else 'double'}_{fingerprint()}"
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        run = dispatcher(source)
        run.enable_caching()
        try:
            run.compile(signature)
        except (pickle.UnpicklingError, EOFError):  # a damaged file
            run.recompile()  # which empties the cache
            run.compile(signature)
    except (OSError, RuntimeError):  # no folder to write to, or a full disk
        run = dispatcher(source)
        run.compile(signature)
    run.disable_compile()
    return Compiled(run, records)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and each full collection also visits the framework's."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def compiled(name: str, in_circuit: bool, single: bool) -> Compiled:
    with _COMPILING, _without_garbage_collection():
        return _compiled(name, in_circuit, single)
