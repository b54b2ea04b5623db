import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")

import hypothesis
import keras
import pytest
import sionna.phy

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", 25)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Compiling takes seconds, and so do eager properties: those variants are `slow`."""
    for item in items:
        mode = getattr(getattr(item, "callspec", None), "params", {}).get("mode")
        if mode == "xla" or (mode == "eager" and hypothesis.is_hypothesis_test(item.function)):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)
    sionna.phy.config.seed = 0


@pytest.fixture(params=["kernel", "portable"])
def path(request, monkeypatch):
    monkeypatch.setenv("SIONNA_ODEMMSE_KERNEL", str(int(request.param == "kernel")))


@pytest.fixture
def launches(monkeypatch):
    """The threads that each run of a kernel was allowed."""
    from sionna_odemmse.kernels import launch

    seen, run = [], launch.run
    monkeypatch.setattr(launch, "run", lambda *args: seen.append(args[1]) or run(*args))
    return seen
