"""First calls and peak memory, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator

import psutil

from .tables import Row


def _measure(name: str, batch: int, noise: str) -> Row:
    """In graph mode at (16, 64). Memory is resident memory, so that the kernel's counts too."""
    from sionna_odemmse.backend import ops

    from .detectors import layer_for
    from .samples import draw
    from .timing import compiled, side_by_side

    inputs = [ops.as_tensor(x) for x in draw(16, 64, batch, 2.0, noise=noise).inputs]
    detect, process = compiled(layer_for(name, "bit"), "graph"), psutil.Process()
    timing = side_by_side({name: detect}, inputs)[name]
    sizes, done = [process.memory_info().rss], threading.Event()

    def watch() -> None:
        while not done.is_set():
            sizes.append(process.memory_info().rss)
            time.sleep(1e-4)

    (watcher := threading.Thread(target=watch)).start()
    for _ in range(10):
        detect(*inputs)
    done.set()
    watcher.join()
    peak = (max(sizes) - sizes[0]) / 2**20
    return {"first call [s]": timing.first_call, "ms": 1e3 * timing.seconds, "peak [MiB]": peak}


def _apart(*arguments: object, **variables: str) -> Row:
    command = [sys.executable, "-m", __name__, json.dumps(arguments)]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def first_calls() -> Iterator[Row]:
    circuit = "circuit=Circuit(weight_bits=8)"
    stepped = "tode:t=0.01,solver=rk4"
    others = ("ode:t=0.2", stepped, "rkcd:num_iter=6", "oamp:learnable=true", "oamp:variant=ep")
    for name in ("ode", "rkcd", "sor", *others, f"ode:{circuit}", f"{stepped},{circuit}"):
        with tempfile.TemporaryDirectory() as cache:
            runs = [_apart(name, 1024, "white", NUMBA_CACHE_DIR=cache) for _ in range(2)]
        cold, warm = (run["first call [s]"] for run in runs)
        yield {"detector": name, "first ever [s]": cold, "later processes [s]": warm}


def scaling() -> Iterator[Row]:
    """For the memory, the C library is told to return every large block at once."""
    steps = [(f"ode:solver=euler,step_size=1e-4,t={t}", 1024) for t in (1e-3, 1)]
    plain = {"MALLOC_MMAP_THRESHOLD_": "65536", "TF_ENABLE_ONEDNN_OPTS": "0"}
    for name, batch in [("lmmse", 1024), ("rkcd", 1024), ("rkcd", 10_240), *steps]:
        seconds = _apart(name, batch, "diagonal")["ms"]
        peak = _apart(name, batch, "diagonal", **plain)["peak [MiB]"]
        yield {"detector": name, "batch": batch, "ms": seconds, "peak [MiB]": peak}
    for name in ("lmmse", "list"):
        found = _apart(name, 1024, "white", SIONNA_ODEMMSE_KERNEL="0", **plain)
        label = f"{name}, one white s, no kernel"
        yield {
            "detector": label,
            "batch": 1024,
            "ms": found["ms"],
            "peak [MiB]": found["peak [MiB]"],
        }


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
