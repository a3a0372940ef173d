"""What is kept, said and put back when a call is interrupted or loses its workers."""

import multiprocessing
import os
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import dask
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import vecssa as vs
from tests.clusters import local_client
from vecssa.errors import warn, warns_once
from vecssa.execution import pools
from vecssa.execution.runner import Runner, Task

BIRTHS = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=10)])


def interrupt():
    raise KeyboardInterrupt


@warns_once
def verb(*tasks, says_so=False):
    results = []
    with Runner() as runner:
        results.extend(runner.map([Task(task, ()) for task in tasks]))
    if says_so:
        warn(f"Stopped by {runner.stopped}.")
    return results


def test_ctrl_c_with_nothing_to_return_is_raised():
    with pytest.raises(KeyboardInterrupt):
        verb(interrupt, int)
    with pytest.raises(KeyboardInterrupt):
        vs.estimate(BIRTHS, lambda state: interrupt(), 1, paths=100, method=vs.Direct())


@pytest.mark.parametrize("says_so", [False, True])
def test_ctrl_c_that_is_not_raised_gets_one_warning(says_so):
    with pytest.warns(vs.VecssaWarning, match="Ctrl-C") as caught:
        assert verb(int, interrupt, says_so=says_so) == [0]
    assert len(caught) == 1


@pytest.mark.parametrize("pause, calls", [(1, 1), (60, 4)])
def test_a_second_ctrl_c_soon_after_the_first_ends_a_loop_of_calls(monkeypatch, pause, calls):
    results = []
    monkeypatch.setattr(time, "monotonic", lambda: pause * len(results))
    with pytest.warns(vs.VecssaWarning), pytest.raises(KeyboardInterrupt):
        for _ in range(4):
            results.append(verb(int, interrupt))
        interrupt()
    assert results == [[0]] * calls


class Failing:
    """An executor that finishes some blocks, and then fails in one way."""

    def __init__(self, blocks, how):
        self.left, self.how = blocks, how

    def submit(self, function, *arguments):
        self.left -= 1
        future = Future()
        if self.left >= 0:
            future.set_result(function(*arguments))
        elif self.how == "cancels":
            future.cancel()
        elif self.how == "dies":
            future.set_exception(BrokenProcessPool("killed"))
        else:
            raise RuntimeError("cannot schedule new futures after shutdown")
        return future


@pytest.mark.parametrize("how, cause", [("cancels", "cancelled"), ("dies", "killed"), ("shuts", "shutdown")])
def test_a_lost_worker_costs_only_the_unfinished_blocks(how, cause):
    whole = vs.simulate(BIRTHS, 1, paths=40_000, seed=1)
    with pytest.warns(vs.VecssaWarning) as caught:
        part = vs.simulate(BIRTHS, 1, paths=40_000, seed=1, executor=Failing(2, how))
    assert part.attrs["stopped_by"] == "a lost worker" and cause in str(caught[0].message)
    assert 0 < part.sizes["path"] < 40_000 and part.equals(whole.isel(path=slice(part.sizes["path"])))
    with pytest.raises(vs.SimulationError, match=cause):
        vs.simulate(BIRTHS, 1, paths=40_000, executor=Failing(0, how))


def test_an_estimate_that_lost_its_workers_can_be_resumed():
    call = {"paths": 60_000, "method": vs.Direct(), "seed": 2}
    with pytest.warns(vs.VecssaWarning):
        part = vs.estimate(BIRTHS, "X", 1, executor=Failing(3, "dies"), **call)
    assert not part["converged"] and 0 < part["level_paths"].sum() < 60_000
    assert vs.estimate(BIRTHS, "X", 1, resume=part, **call)["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["killed", "restarted", "closed"])
def test_a_dask_cluster_that_fails_gives_back_the_finished_blocks(how):
    doomed = Task(os._exit, (1,)) if how == "killed" else Task(time.sleep, (5,))
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}), local_client(workers=1) as client:
        with Runner(executor=client) as runner, pytest.warns(vs.VecssaWarning, match="died|cancelled"):
            assert list(runner.map([Task(int, (7,))])) == [7]
            ending = threading.Timer(0.5, {"restarted": client.restart, "closed": client.close}.get(how, int))
            ending.start()
            assert list(runner.map([doomed] * 2)) == []
        ending.join()
    assert runner.stopped == "a lost worker"


@pytest.mark.slow
def test_waiting_for_a_dask_cluster_without_workers_is_explained(monkeypatch):
    monkeypatch.setattr(pools, "_EMPTY_SECONDS", 0.1)
    with local_client(workers=0) as client, pytest.warns(vs.VecssaWarning, match="no workers"):
        threading.Timer(0.5, client.cluster.scale, (1,)).start()
        assert vs.simulate(BIRTHS, 1, paths=5, executor=client).sizes["path"] == 5


def blas_threads():
    return max(each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"])


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if not any("numpy" in each["filepath"] for each in threadpool_info()) or blas_threads() != 2:
            pytest.skip("this BLAS cannot be given two threads")
        yield


def test_the_limit_on_blas_threads_ends_with_the_call_though_a_block_runs_on(two_blas_threads):
    with ThreadPoolExecutor(1) as executor:
        with Runner(executor=executor, max_seconds=0.2) as runner:
            assert list(runner.map([Task(blas_threads, ()), Task(time.sleep, (0.5,))])) == [1]
        assert blas_threads() == 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_workers_that_fork_during_a_call_do_not_keep_its_limit(two_blas_threads):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside other tests' threads
        with Runner(executor=executor) as runner:
            assert list(runner.map([Task(blas_threads, ())])) == [1]
        assert executor.submit(blas_threads).result() == 2
