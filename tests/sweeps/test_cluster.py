"""Sweeps on a Dask cluster of worker processes, which these tests start on loopback."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

from sionna_odemmse import MIMOLink, cli, load_sweep, sweep
from sionna_odemmse.sweeps.running import stalls

from ..table import make
from .test_resume import COMMAND, SETTINGS, wait_for_counts

pytestmark = pytest.mark.slow
ENDLESS = ("--target-errors", "100000")


@pytest.fixture
def lose_patience(monkeypatch):
    """Shortens `worker_timeout` once a sweep is under way, since a worker may be slow to start."""
    watches, begin = [], stalls.Watch.__init__
    monkeypatch.setattr(stalls.Watch, "__init__", lambda *x: watches.append(x[0]) or begin(*x))
    return lambda: setattr(watches[0], "_timeout", 4)


def local_cluster(folder, workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=folder,
        **options,
    )


def command(cluster, folder, *more):
    address = getattr(cluster, "scheduler_address", cluster)
    return cli.main([*COMMAND.split(), str(folder), "--scheduler", address, *more])


def test_counts_are_those_of_a_local_run_although_a_worker_dies(tmp_path):
    local, cluster = sweep(**SETTINGS).rows(), local_cluster(tmp_path, 2)
    with cluster, Client(cluster) as client, ThreadPoolExecutor() as pool:
        victim = next(iter(client.run(os.getpid).values()))
        running = pool.submit(sweep, **SETTINGS, scheduler=client, out=tmp_path / "client")
        wait_for_counts(tmp_path / "client", lambda: not running.done())
        os.kill(victim, signal.SIGKILL)
        assert not load_sweep(tmp_path / "client").complete
        assert running.result().rows() == local
        assert victim not in client.run(os.getpid).values()

        cluster.scale(1)
        assert command(cluster, tmp_path / "address") == 0
        assert load_sweep(tmp_path / "address").rows() == local


def test_two_sweeps_with_their_own_channels_share_a_worker(tmp_path):
    def count_simulators():
        from sionna_odemmse.sweeps.running import batches

        build, batches.built = batches.Simulator.__init__, []
        batches.Simulator.__init__ = lambda *args: batches.built.append(1) or build(*args)

    h, layer = np.random.default_rng(0).normal(size=(50, 2, 3)), make("ode", "bit", 2)
    own = {
        "detectors": {"layer": layer, "function": lambda y, h, s: layer(y, h, 2 * s)},
        "channel": h,
    }
    both = [SETTINGS, SETTINGS | own]
    with (
        local_cluster(tmp_path, 1) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        client.run(count_simulators)
        found = list(pool.map(lambda settings: sweep(**settings, scheduler=client).rows(), both))
        built = client.run(lambda: len(sys.modules["sionna_odemmse.sweeps.running.batches"].built))
    assert list(built.values()) == [2]
    assert found == [sweep(**settings).rows() for settings in both]


def test_a_cluster_adds_the_points_of_a_local_run(tmp_path):
    options = SETTINGS | {"detectors": ["ode"], "ebno_db": None, "batch_size": 2000}
    with local_cluster(tmp_path, 1) as cluster, Client(cluster) as client:
        rows = sweep(**options, scheduler=client).rows()
    assert len(rows) > 6
    assert rows == sweep(**options).rows()


def test_each_kind_of_link_a_varied_setting_and_an_added_detector(tmp_path):
    def link(detector, antennas):
        return MIMOLink(detector, 2, antennas, 2, coherence=5)

    small = SETTINGS | {"ebno_db": [2], "max_frames": 40}
    pusch = {"link": "pusch", "modulation": None, "num_prbs": 1, "over": {"mcs": [[5, 20], 9]}}
    studies = [{"over": {"t": [0.2, 1]}}, {"link": link, "over": {"antennas": [2, 3]}}, pusch]
    with local_cluster(tmp_path, 2) as cluster, Client(cluster) as client:
        for k, options in enumerate(small | x for x in studies):
            for detectors in (["ode"], ["ode", "list"]):
                options["detectors"] = detectors
                rows = sweep(**options, scheduler=client, out=tmp_path / str(k)).rows()
            assert rows == sweep(**options).rows()


def test_workers_on_different_kinds_of_device_are_refused(tmp_path):
    def pretend(dask_worker):
        from sionna_odemmse.backend import ops

        ops.device_kind = lambda: ["cpu", "cuda"][dask_worker.name]

    with local_cluster(tmp_path, 2) as cluster, Client(cluster) as client:
        client.run(pretend)
        with pytest.raises(stalls.ClusterError, match=r"found (cpu and cuda|cuda and cpu)\. Keep"):
            sweep(**SETTINGS | {"target_errors": 10**5}, scheduler=client, out=tmp_path / "run")
    assert not load_sweep(tmp_path / "run").complete


def test_without_workers_it_says_so_and_gives_up(tmp_path, capsys):
    with local_cluster(tmp_path, 0) as cluster:
        assert command(cluster, tmp_path / "run", "--worker-timeout", "2") == 1
    waiting, last = capsys.readouterr().err.splitlines()
    assert waiting == "The cluster has no worker. Waiting up to 2 s for one."
    assert "no worker for 2 s. Start one, or raise --worker-timeout." in last


def test_a_workers_memory_limit(tmp_path, capsys, monkeypatch):
    with local_cluster(tmp_path, 1, memory_limit="3GiB") as cluster:
        assert (
            command(cluster, tmp_path / "run", "--batch-size", "2000000", "--max-frames", "2000000")
            == 2
        )
        assert "free on a Dask worker" in capsys.readouterr().err

        def killed(_):
            raise KilledWorker("batch", None, 3)

        monkeypatch.setattr("distributed.Future.result", killed)
        assert command(cluster, tmp_path / "run") == 1
        (line,) = capsys.readouterr().err.splitlines()
    assert "Dask's memory limit" in line


def test_a_worker_that_is_paused_at_its_memory_limit(tmp_path, capsys, lose_patience):
    with local_cluster(tmp_path, 1, memory_limit="8GB") as cluster, Client(cluster) as client:

        def pause(dask_worker):
            dask_worker.memory_manager.memory_pause_fraction = 0.01

        with ThreadPoolExecutor() as pool:
            running = pool.submit(command, cluster, tmp_path / "run", *ENDLESS)
            wait_for_counts(tmp_path / "run", lambda: not running.done())
            client.run(pause)
            lose_patience()
            assert running.result() == 1
    *_, waiting, last = capsys.readouterr().err.splitlines()
    assert waiting.startswith("A worker is paused at its memory limit (")
    assert "of 8000 MB) for 4 s. Give each worker" in last
    assert load_sweep(tmp_path / "run").rows()[0]["frames"] > 0


SCHEDULER = """
import asyncio, sys
from distributed import Scheduler
if sys.argv[1] == "bare":
    sys.modules["sionna_odemmse"] = None
async def main():
    place = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with Scheduler(**place, dashboard=False) as scheduler:
        print(scheduler.address, flush=True)
        await asyncio.sleep(120)
asyncio.run(main())
"""


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("bare", "Install the same sionna_odemmse"),
        ("killed", "connection to --scheduler was lost"),
        ("frozen", "The scheduler has not answered for 4 s"),
        ("frozen worker", "A worker has not answered for 4 s"),
    ],
)
def test_a_scheduler_that_fails_gets_one_line(kind, message, tmp_path, capsys, lose_patience):
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True, "cwd": tmp_path}
    processes = [subprocess.Popen([sys.executable, "-c", SCHEDULER, kind], **quiet)]
    try:
        address = processes[0].stdout.readline().strip()
        options = "--no-nanny --no-dashboard --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, *options.split()]
        processes.append(subprocess.Popen(worker, **quiet))
        with ThreadPoolExecutor() as pool:
            frozen = kind.startswith("frozen")
            running = pool.submit(command, address, tmp_path / "run", *ENDLESS * frozen)
            if kind != "bare":
                wait_for_counts(tmp_path / "run", lambda: not running.done())
                processes["worker" in kind].send_signal(
                    signal.SIGSTOP if frozen else signal.SIGKILL
                )
                lose_patience()
            assert running.result() == 1
    finally:
        for process in processes:
            with process:  # An open pipe would warn later, in whichever test starts a process.
                process.kill()
    *waiting, line = capsys.readouterr().err.splitlines()
    assert all("Waiting" in x for x in waiting)
    assert message in line
    assert "--out" not in line
    if kind == "killed":
        assert sweep(**SETTINGS, out=tmp_path / "run").rows() == sweep(**SETTINGS).rows()


def test_a_worker_follows_the_chosen_release(tmp_path):
    options = {"num_streams": 2, "num_rx_ant": 4, "ebno_db": [0], "max_frames": 200}
    options |= {"channel": "umi", "spec_version": "16.1", "progress": False}
    with local_cluster(tmp_path, 1) as cluster, Client(cluster) as client:
        assert sweep(["zf"], **options, scheduler=client).rows() == sweep(["zf"], **options).rows()
