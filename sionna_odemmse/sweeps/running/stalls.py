"""Waits for a Dask cluster, says why it stands still, and gives up in time."""

import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

from tqdm import tqdm

_POLL = 0.5  # seconds between looks at the cluster
_BUSY = 15  # per cent of a core; an idle worker takes about 4
# The seconds until a stall is mentioned, if its cause is certain and if it may be a short pause.
_SOON, _LATER = 3.0, 30.0


class ClusterError(RuntimeError):
    """A failure of the Dask cluster. What was counted until then is kept."""


class Stall(NamedTuple):
    now: str  # the cause, as a sentence
    lasting: str  # the same, to be followed by a duration
    remedy: str
    patience: float = _LATER
    awaited: str = ""


_NO_WORKER = Stall(
    "The cluster has no worker", "The cluster has had no worker", "Start one", _SOON, " for one"
)
_NO_SCHEDULER = Stall(
    "The scheduler does not answer", "The scheduler has not answered", "Start it again"
)
_SILENT = Stall(
    "A worker does not answer", "A worker has not answered", "Start it again on a free machine"
)
_IDLE = Stall(
    "No worker is computing the sweep's next batch",
    "No worker has computed the sweep's next batch",
    "See whether a detector of yours waits for something, or a worker was refused the task",
)


def _paused(worker: dict[str, Any]) -> Stall:
    sizes = worker["metrics"]["memory"], worker["memory_limit"] or 0
    where = "paused at its memory limit ({:.0f} of {:.0f} MB)".format(*(x / 1e6 for x in sizes))
    remedy = f"Give each worker {max(3, math.ceil(2 * sizes[0] / 1e9))} GB or more"
    return Stall(f"A worker is {where}", f"A worker has been {where}", remedy, _SOON)


def in_background(function: Callable[[], Any]) -> futures.Future[Any]:
    """Run a function in a daemon thread, and return its future.

    Any call to Dask may block for ever, and so must not keep the process alive.
    """
    answer: futures.Future[Any] = futures.Future()

    def run() -> None:
        try:
            answer.set_result(function())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return answer


class Watch:
    def __init__(self, client: Any, timeout: float) -> None:
        self._client, self._timeout = client, timeout
        self._beats: dict[str, tuple[float, float]] = {}  # each worker's last, and when we saw it

    def wait(self, function: Callable[[], Any], key: Any = None) -> Any:
        """The result of a blocking call, which may be waiting for the task `key`."""
        answer, look = in_background(function), None
        began = since = time.monotonic()
        said: set[str] = set()
        while not futures.wait([answer], _POLL).done:
            if self._client.status != "running":
                raise ConnectionError
            look = look or in_background(lambda: self._cause(key))
            futures.wait([answer, look], _POLL, futures.FIRST_COMPLETED)
            if answer.done():
                break
            stall, look = (look.result(), None) if look.done() else (_NO_SCHEDULER, look)
            now = time.monotonic()
            if stall is None:
                since = now
                if now - began > max(self._timeout, _LATER):
                    self._say(said, "busy", "A worker is still computing, after a long time.")
            elif now - since > self._timeout:
                raise ClusterError(
                    f"{stall.lasting} for {self._timeout:g} s. {stall.remedy}, or raise "
                    "`worker_timeout`."
                )
            elif now - since > min(stall.patience, self._timeout / 4):
                text = f"{stall.now}. Waiting up to {self._timeout:g} s{stall.awaited}."
                self._say(said, stall.remedy, text)
        return answer.result()

    @staticmethod
    def _say(said: set[str], topic: str, text: str) -> None:
        if topic not in said:
            said.add(topic)
            tqdm.write(text, sys.stderr)

    def _cause(self, key: Any) -> Stall | None:
        """The reason for which the task `key` stands still.

        It is None while the worker that has the task computes, or any worker if none has it yet.
        """
        workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
        holders = [name for name, keys in self._client.processing().items() if key in keys]
        workers = {name: workers[name] for name in holders if name in workers} or workers
        if not workers:
            return _NO_WORKER
        now, silent = time.monotonic(), False
        for name, worker in workers.items():
            beat, seen = self._beats.get(name, (None, now))
            if beat != worker["last_seen"]:
                self._beats[name] = worker["last_seen"], now
                metrics = worker["metrics"]
                if metrics.get("task_counts", {}).get("executing") and metrics["cpu"] > _BUSY:
                    return None
            elif now - seen > min(_LATER, self._timeout) / 5:
                silent = True
        paused = [worker for worker in workers.values() if worker["status"] == "paused"]
        return _paused(paused[0]) if paused else _SILENT if silent else _IDLE
