"""A real Dask cluster that listens on loopback alone."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_client(workers, threads=1, default=False):
    # Without a dashboard the scheduler still serves its health over HTTP, so that is given an address too.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=http,
        ) as cluster,
        Client(cluster, set_as_default=default) as client,
    ):
        yield client
