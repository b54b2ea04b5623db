"""Sweeps on a Dask cluster of worker processes, which these tests start on loopback."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from sionna_odemmse import cli, load_sweep, sweep

from .test_resume import COMMAND, SETTINGS, wait_for_counts


@pytest.mark.slow
def test_counts_are_those_of_a_local_run_although_a_worker_dies(tmp_path):
    local = sweep(**SETTINGS).rows()
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, Client(cluster) as client, ThreadPoolExecutor() as pool:
        victim = next(iter(client.run(os.getpid).values()))
        running = pool.submit(sweep, **SETTINGS, scheduler=client, out=tmp_path / "client")
        wait_for_counts(tmp_path / "client", lambda: not running.done())
        os.kill(victim, signal.SIGKILL)
        assert not load_sweep(tmp_path / "client").complete
        assert running.result().rows() == local
        assert victim not in client.run(os.getpid).values()

        cluster.scale(1)
        address = ["--scheduler", cluster.scheduler_address]
        assert cli.main([*COMMAND.split(), str(tmp_path / "address"), *address]) == 0
        assert load_sweep(tmp_path / "address").rows() == local
