"""The executors of a sweep's batches: this process, or a Dask Distributed cluster."""

import contextlib
import functools
import hashlib
import itertools
import pickle
import warnings
from collections import OrderedDict, deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from ..setup.settings import Running
from ..setup.study import Study
from ..storage.record import CHOOSING_A_DEVICE, Batch, Machine, Probe, Span
from . import memory
from .stalls import ClusterError, Watch

Batches = Generator[Batch, None, None]

_KEPT = 8  # simulators on a worker, for sweeps that share it
_simulators: OrderedDict[str, Any] = OrderedDict()


class Local:
    def prepare(self, study: Study, probe_at: float) -> tuple[Machine, Probe]:
        """Build the simulator, and return its machine and the probe.

        This checks the detectors' settings on the way.
        """
        memory.check_fits(study.settings)
        from . import batches

        self._simulator = batches.Simulator(study)
        return batches.machine(), self._simulator.probe(probe_at)

    def batches(self, ebno_db: float, spans: Iterable[Span]) -> Batches:
        return (self._simulator.run(ebno_db, *span) for span in spans)


def _on_worker(key: str, pickled: bytes, probe_at: float, *batch: Any) -> tuple[Any, ...]:
    """A worker's task, which returns its machine, the probe, and the counts of any given batch."""
    from distributed import get_worker

    from . import batches

    if key not in _simulators:
        study = pickle.loads(pickled)  # which this sweep's own client made
        memory.check_fits(study.settings, get_worker().memory_manager.memory_limit)
        simulator = batches.Simulator(study)
        _simulators[key] = simulator, simulator.probe(probe_at)
    simulator, probe = _simulators[key]
    _simulators.move_to_end(key)
    while len(_simulators) > _KEPT:
        _simulators.popitem(last=False)
    return batches.machine(), probe, simulator.run(*batch) if batch else None


def _check_alike(first: Machine, other: Machine) -> None:
    if first.versions != other.versions:
        raise ClusterError(
            "The workers of `scheduler` must all have the same packages, but found "
            f"{first.versions} and {other.versions}."
        )
    if first.device != other.device:
        raise ClusterError(
            "The workers of `scheduler` must all have the same kind of device, but found "
            f"{first.device} and {other.device}. Keep only those on {first.device}. "
            f"{CHOOSING_A_DEVICE}"
        )


class Cluster:
    """An executor that runs batches ahead on Dask workers, but delivers them in order.

    So a point stops at the same batch as in a local run. Dask repeats the batches of a lost worker.
    """

    def __init__(self, client: Any, timeout: float) -> None:
        self._client, self._watch = client, Watch(client, timeout)

    def prepare(self, study: Study, probe_at: float) -> tuple[Machine, Probe]:
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(study)
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"`detectors`{' or `link`' * study.settings.is_own} cannot be sent to the cluster "
                f"({error}). Save your detector as a .keras file, or leave `scheduler` out."
            ) from error
        key = hashlib.sha256(pickled + repr(probe_at).encode()).hexdigest()
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task's result, unlike scattered data, it outlives the workers that hold it. Each
            # worker fetches it once.
            held = self._client.submit(bytes, pickled, key=f"study-{key}")
            self._submit = functools.partial(
                self._client.submit, _on_worker, key, held, probe_at, pure=False
            )
            self._machine, probe, _ = self._result(self._submit())
        return self._machine, probe

    def batches(self, ebno_db: float, spans: Iterable[Span]) -> Batches:
        waiting = iter(spans)
        running: deque[Any] = deque()
        try:
            while True:
                with self._explained():
                    room = max(2 * self._workers() + 1 - len(running), 0)
                    for span in itertools.islice(waiting, room):
                        running.append(self._submit(ebno_db, *span, priority=-span.start))
                    if not running:
                        return
                    machine, _, counts = self._result(running.popleft())
                _check_alike(self._machine, machine)
                yield counts
        finally:
            running.clear()  # Dask drops a task once nothing refers to it

    def _workers(self) -> int:
        if self._client.status != "running":
            raise ConnectionError
        return len(self._watch.wait(self._client.nthreads))

    def _result(self, future: Any) -> Any:
        try:
            return self._watch.wait(future.result, future.key)
        except BaseException:
            future.release()  # which the waiting thread would never do
            raise

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except ClusterError:
            raise
        except KilledWorker as error:
            raise ClusterError(
                "A batch ended every worker that took it, most likely at Dask's memory limit. "
                "Give the workers more memory, or begin anew with a smaller `batch_size`."
            ) from error
        except ImportError as error:
            raise ClusterError(
                f"A worker lacks a package ({error}). Install sionna_odemmse, and whatever your "
                "detectors need, on every worker."
            ) from error
        except (Exception, CancelledError) as error:
            if "deserialization of the task graph" in str(error):
                raise ClusterError(
                    "The scheduler cannot read the sweep's tasks. Install the same sionna_odemmse "
                    "and Dask there as here."
                ) from error
            if self._client.status == "running" and not _is_lost_connection(error):
                raise
            raise ClusterError("The connection to `scheduler` was lost. Start it again.") from error


def _is_lost_connection(error: BaseException) -> bool:
    from distributed.comm import CommClosedError

    timed_out = isinstance(error, OSError) and "trying to connect" in str(error)
    return timed_out or isinstance(error, ConnectionError | CommClosedError | CancelledError)


@contextlib.contextmanager
def executor(running: Running) -> Iterator[Local | Cluster]:
    """The executor of a sweep's batches, local or on a cluster.

    The scheduler is None, a Dask client, or an address to connect to for the duration.
    """
    scheduler = running.scheduler
    if scheduler is None:
        yield Local()
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            '`scheduler` needs Dask. Install it with: pip install "dask[distributed]"'
        ) from error
    if isinstance(scheduler, Client):
        yield Cluster(scheduler, running.worker_timeout)
        return
    if not isinstance(scheduler, str) or not scheduler:
        raise TypeError(f"`scheduler` must be an address or a Dask Client, but got {scheduler!r}.")
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"`scheduler` must be the address of a running Dask scheduler, but {scheduler!r} "
            f"failed: {error}"
        ) from error
    with contextlib.closing(client):
        yield Cluster(client, running.worker_timeout)
