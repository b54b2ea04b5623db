import gc
import os
import pkgutil
import random
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")
# A test's own processes take this source too, and so its kernels, and not an installed copy.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)

import hypothesis
import numpy as np
import pytest

# The process that only hands out the tests loads this file too, so no framework is imported here.
from . import selection
from .selection import TORCH

_TENSORFLOW = [f"backend/test_{x}.py" for x in ("export", "graphs", "internals", "tensor_float")]
_WITHOUT_FRAMEWORK = [
    "circuit/test_mesh.py",
    "core/test_exponential.py",
    "kernels/test_compiler.py",
    *(f"links/test_{x}.py" for x in ("cell_axes", "files", "matlab_files", "octave_files")),
    *(f"links/test_{x}.py" for x in ("layouts", "netcdf_files")),
    "schedules",
    *(f"sweeps/test_{x}.py" for x in ("counts", "required_ebno")),
    "test_layout.py",
    "test_selection.py",
    "theory/test_formulas.py",
]
_TORCH = [f"backend/test_{x}.py" for x in ("torch", "operator", "hope", "second_device", "threads")]
_TORCH += ["decoders/test_torch.py"]
collect_ignore = [*_TENSORFLOW, *_WITHOUT_FRAMEWORK] if TORCH else _TORCH

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", 10)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    cases = yield
    if isinstance(cases, list) and cases:
        selection.check_marks(cases)
    return cases


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    selection.select(items)
    only_here = [str(Path(__file__).parent / x) for x in (*_TENSORFLOW, *_WITHOUT_FRAMEWORK)]
    for item in items:
        if selection.suits_either_line(item) and not str(item.path).startswith(tuple(only_here)):
            item.add_marker(pytest.mark.either_line)


def pytest_collection_finish():
    """Tracing makes so many objects that Python would spend its time in search of garbage."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def share_of_the_kernels(pytestconfig):
    """In a run of the whole suite, each worker first compiles its share, so that none has to wait.

    The kernels of one precision have routines in common, and so stay together.
    """
    from sionna_odemmse.kernels import detectors
    from sionna_odemmse.kernels.launching import compiler

    worker = getattr(pytestconfig, "workerinput", None)
    if worker and not (pytestconfig.option.file_or_dir or pytestconfig.option.keyword):
        names = [module.name for module in pkgutil.iter_modules(detectors.__path__)]
        names.remove("optics")  # which has one precision, and its tests in one file
        kernels = [(name, False, single) for single in (True, False) for name in names]
        own, count = int(worker["workerid"].removeprefix("gw")), worker["workercount"]
        for kernel in kernels[own * len(kernels) // count : (own + 1) * len(kernels) // count]:
            compiler.compiled(*kernel)


@pytest.fixture(scope="session", autouse=True)
def framework():
    import keras

    from sionna_odemmse.backend import ops

    keras.utils.set_random_seed(0)
    if not TORCH:  # It only shortens tracebacks, and wraps every operation to do so.
        ops.FRAMEWORK.debugging.disable_traceback_filtering()


@pytest.fixture(autouse=True)
def seeded():
    """Seeding TensorFlow's own generator, which no test uses, would drop all compiled graphs."""
    import keras
    import sionna.phy

    if TORCH:
        keras.utils.set_random_seed(0)
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002, for the shuffling in Keras's `fit`
    sionna.phy.config.seed = 0


@pytest.fixture(autouse=TORCH)
def tensors_as_arrays(request, monkeypatch):
    """These files see PyTorch as users have it."""
    from .line import read_tensors_as_arrays

    if not any(request.path.match(x) for x in (*_TORCH, "test_docs.py")):
        read_tensors_as_arrays(monkeypatch)


@pytest.fixture(autouse=True)
def one_precision(request, monkeypatch):
    from sionna_odemmse.backend import ops

    def in_eager_mode_only(*arguments):
        return both(*arguments) if ops.is_eager() else arguments[-1]()

    both = ops.rarely_instead
    if selection.traces_one_precision(request.node):
        monkeypatch.setattr(ops, "rarely_instead", in_eager_mode_only)


@pytest.fixture(params=["kernel", "portable"])
def path(request, monkeypatch):
    monkeypatch.setenv("SIONNA_ODEMMSE_KERNEL", str(int(request.param == "kernel")))


@pytest.fixture
def without_plots(monkeypatch):
    """For tests of a sweep's counts, which would spend most of their time on its picture."""
    monkeypatch.setattr("sionna_odemmse.SweepResult.plot", lambda *_: None)


@pytest.fixture
def launches(monkeypatch):
    """The threads that each run of a kernel was allowed."""
    from sionna_odemmse.kernels.launching import launch

    seen, run = [], launch.run
    monkeypatch.setattr(launch, "run", lambda *args: seen.append(args[1]()) or run(*args))
    return seen


@pytest.fixture
def decodings(monkeypatch):
    """The number of codewords in each run of the decoder's kernel."""
    from sionna_odemmse.kernels.decoding import launch

    seen, run = [], launch.run
    monkeypatch.setattr(launch, "run", lambda *args: seen.append(len(args[3])) or run(*args))
    return seen
