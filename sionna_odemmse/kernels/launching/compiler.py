"""Compiles the program for one detector or the decoder in one precision, and keeps it on disk."""

import contextlib
import functools
import gc
import hashlib
import importlib
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import filelock
import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

from ..backward import joined
from ..backward import linear as backward_linear
from ..common import circuit, linear
from ..decoding import program as decoding
from ..job import COMMON, Fields
from ..simd.lanes import BYTES
from ..stages import program

_COMPILING = threading.Lock()
MAX_WAIT = 60.0  # seconds for another process's compilation, which usually takes a sixth of that
# The modules outside `kernels` whose constants the kernel uses. One that has moved is an error.
SHARED_MODULES = (
    "...utils.numerics",
    "...circuit",
    "...circuit.mesh",
    "...core.exponential",
    "...schedules.quadrature",
)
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
    run: Callable[..., int]
    records: tuple[np.dtype, ...]  # for a detector, the common one and that of its settings


class _Detector(ModuleType):
    """Numba looks up a module's routines as it compiles, and keys its cache by this pickle."""

    def __init__(self, name: str, parts: dict[str, Any]) -> None:
        super().__init__(name)
        vars(self).update({key: x for key, x in parts.items() if not key.startswith("_")})

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.__name__,)


@functools.cache
def _detector(name: str, in_circuit: bool, backward: bool) -> Any:
    """The routines that the loop calls for a detector, as a module."""
    folder = "backward" if backward else "detectors"
    file = importlib.import_module(f"..{folder}.{name}", __package__)
    is_linear = hasattr(file, "find_filter") or hasattr(file, "pull_filter")
    shared: Any = backward_linear if backward else circuit if in_circuit else linear
    parts = shared.detector(file) if is_linear else vars(file)
    if backward:
        parts = joined.detector(_detector(name, False, False), _Detector(name, parts))
    name += "_in_circuit" * in_circuit + "_backward" * backward
    kind = {"LINEAR": is_linear, "BACKWARD": backward, "stated_eta": linear.stated_eta}
    return _Detector(name, parts | kind)


def _record(fields: Fields) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


def fingerprint() -> str:
    """All that shapes the compiled code. Numba itself would notice a change in one file alone."""
    files = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))  # editors hide their locks
    files += [Path(str(importlib.import_module(x, __package__).__file__)) for x in SHARED_MODULES]
    machine = (
        BYTES,
        cpu_target.target_context.codegen().magic_tuple(),  # the CPU and its features
        [repr(getattr(numba.config, name, None)) for name in _OPTIONS],
        [x.__version__ for x in (numba, llvmlite, np)],
    )
    content = [repr(machine).encode(), *(file.read_bytes() for file in files)]
    return hashlib.sha256(b"".join(content)).hexdigest()[:16]


@contextlib.contextmanager
def compilation_lock(folder: Path, name: str) -> Iterator[None]:
    """A lock on a kernel that the cache `folder` lacks, so that only one process compiles it.

    It only saves time. Where it cannot be had, or not within `MAX_WAIT`, the caller goes on.
    """

    def cached() -> bool:
        return any(folder.glob(f"*{name}*.nbc"))

    lock = filelock.FileLock(folder / f"{name}.lock")
    with contextlib.suppress(OSError, NotImplementedError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "flock not supported")
        if not cached():
            lock.acquire(timeout=MAX_WAIT)
        if cached():  # all who waited load it at once
            lock.release()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            lock.release()


@functools.cache
def _compiled(name: str, in_circuit: bool, single: bool, backward: bool) -> Compiled:
    detector = _detector(name, in_circuit, backward)
    # The last field keeps Numba from taking one detector's record for a part of another's.
    records = (
        _record(COMMON),
        _record(detector.SETTINGS | {f"end_of_{detector.__name__}": np.int64}),
    )
    name = f"{detector.__name__}_{'single' if single else 'double'}"
    return Compiled(_machine_code(program.source(detector, single), name, records), records)


@functools.cache
def _compiled_decoder(single: bool) -> Compiled:
    records, name = (_record(decoding.RECORD),), f"decoder_{'single' if single else 'double'}"
    return Compiled(_machine_code(decoding.source(single), name, records), records)


def _machine_code(source: Any, name: str, records: tuple[np.dtype, ...]) -> Any:
    """A function of some records and a workspace, compiled or loaded from the cache."""
    signature = numba.int64(*(numba.from_dtype(x)[::1] for x in records), numba.int64[::1])
    # The name is that of the cache's files, which two processes must not write for two programs.
    source.__qualname__ = f"{name}_{fingerprint()}"
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        run = dispatcher(source)
        run.enable_caching()
        with compilation_lock(Path(run.stats.cache_path), source.__qualname__):
            try:
                run.compile(signature)
            except (pickle.UnpicklingError, EOFError):  # a damaged file
                run.recompile()  # which empties the cache
                run.compile(signature)
    except (OSError, RuntimeError):  # no folder to write to, or a full disk
        run = dispatcher(source)
        run.compile(signature)
    run.disable_compile()
    return run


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


def compiled(name: str, in_circuit: bool, single: bool, backward: bool = False) -> Compiled:
    with _COMPILING, _without_garbage_collection():
        return _compiled(name, in_circuit, single, backward)


def compiled_decoder(single: bool) -> Compiled:
    with _COMPILING, _without_garbage_collection():
        return _compiled_decoder(single)
