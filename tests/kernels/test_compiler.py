"""Processes that need the same kernel at the same time."""

import errno
import fcntl
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import filelock
import pytest

from sionna_odemmse.kernels.launching import compiler

pytestmark = pytest.mark.filterwarnings("error")


def is_locked(folder):
    try:
        with filelock.FileLock(folder / "kernel.lock", timeout=0):
            return False
    except filelock.Timeout:
        return True


def locked_inside(folder):
    with compiler.compilation_lock(folder, "kernel"):
        return is_locked(folder)


def test_the_second_waits_for_the_first_and_then_loads_without_the_lock(tmp_path):
    with ThreadPoolExecutor() as pool, compiler.compilation_lock(tmp_path, "kernel"):
        assert is_locked(tmp_path)
        second = pool.submit(locked_inside, tmp_path)
        assert not wait([second], 0.2).done
        (tmp_path / "program.kernel-24.py311.1.nbc").touch()
    assert second.result() is False


def test_a_failed_compilation_frees_the_lock(tmp_path):
    with pytest.raises(KeyboardInterrupt), compiler.compilation_lock(tmp_path, "kernel"):
        raise KeyboardInterrupt
    assert not is_locked(tmp_path)


def test_a_frozen_holder_is_not_waited_for_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "MAX_WAIT", 0.1)
    with filelock.FileLock(tmp_path / "kernel.lock"):
        assert locked_inside(tmp_path)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, errno.EROFS])
def test_a_folder_that_refuses_the_lock_is_no_obstacle(number, tmp_path, monkeypatch):
    def refuse(*args, **_):
        refused.append(args)
        raise OSError(number, os.strerror(number))

    refused = []
    with monkeypatch.context() as patch:
        patch.setattr(*(os, "open") if number == errno.EROFS else (fcntl, "flock"), refuse)
        with compiler.compilation_lock(tmp_path, "kernel"):
            assert refused
    assert not is_locked(tmp_path)


HITS = """
from sionna_odemmse.kernels.launching import compiler
compiler.MAX_WAIT = 600
print(sum(compiler.compiled("cholesky", False, True).run.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_of_three_processes_one_compiles(tmp_path):
    def hits(_):
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return int(subprocess.check_output([sys.executable, "-c", HITS], env=variables))

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(hits, range(3))) == [0, 1, 1]


TWINS = """
import sys
import numpy as np
from sionna_odemmse.kernels.launching import compiler
from sionna_odemmse.kernels.simd import routines

def kernel(factor):
    def work(x):
        total = 0
        for k in range(len(x)):
            LINES
        return total

    routines.inner = routines.routine(work)

    def program(x):
        return routines.inner(x) + routines.inner(x[1:]) + routines.inner(x[2:])

    return compiler._machine_code(program, f"times_{factor}", ())

print(*(kernel(int(x))(np.arange(5)) for x in sys.argv[1:]))
""".replace("LINES", "; ".join(f"total += factor * (x[k] ^ {j}) ** 2" for j in range(60)))


@pytest.mark.slow
def test_kernels_of_two_processes_keep_their_own_routines(tmp_path):
    """The routine is too long to be inlined, and so has a symbol in each kernel's machine code."""

    def results(*factors):
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        found = subprocess.check_output([sys.executable, file, *factors], env=variables)
        return [int(x) for x in found.split()]

    (file := tmp_path / "twins.py").write_text(TWINS)
    once = sum((x ^ j) ** 2 for start in range(3) for x in range(start, 5) for j in range(60))
    assert results("2") + results("3") == results("2", "3") == [2 * once, 3 * once]
