"""Where the batches of a sweep run: in this process, or on a Dask Distributed cluster."""

import contextlib
import itertools
from collections import deque
from collections.abc import Generator, Iterator
from typing import Any

from . import batches
from .counts import Counts
from .settings import Settings

Batches = Generator[tuple[Counts, ...], None, None]


class Local:
    def prepare(self, settings: Settings) -> dict[str, str]:
        return batches.prepare(settings)

    def batches(self, settings: Settings, ebno_db: float, indices: range) -> Batches:
        return (batches.run_batch(settings, ebno_db, index) for index in indices)


class Cluster:
    """Runs batches ahead on the workers, but delivers them in order.

    So a point stops at the same batch as in a local run. Dask repeats the batches of a lost worker.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._versions: dict[str, str] = {}

    def prepare(self, settings: Settings) -> dict[str, str]:
        self._versions = self._client.submit(batches.prepare, settings, pure=False).result()
        return self._versions

    def batches(self, settings: Settings, ebno_db: float, indices: range) -> Batches:
        waiting = iter(indices)
        running: deque[Any] = deque()
        try:
            while True:
                room = 2 * len(self._client.nthreads()) + 1 - len(running)
                running.extend(
                    self._client.submit(
                        _on_worker, self._versions, settings, ebno_db, i, pure=False, priority=-i
                    )
                    for i in itertools.islice(waiting, max(room, 0))
                )
                if not running:
                    return
                yield running.popleft().result()
        finally:
            running.clear()  # Dask drops a task once nothing refers to it


def _on_worker(
    expected: dict[str, str], settings: Settings, ebno_db: float, index: int
) -> tuple[Counts, ...]:
    found = batches.prepare(settings)
    if found != expected:
        raise ValueError(
            f"The workers of `scheduler` must all have the same packages, but found {expected} "
            f"and {found}."
        )
    return batches.run_batch(settings, ebno_db, index)


@contextlib.contextmanager
def executor(scheduler: Any) -> Iterator[Local | Cluster]:
    """`scheduler` is None, a Dask client, or an address to connect to for the duration."""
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
        yield Cluster(scheduler)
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
        yield Cluster(client)
