"""The runner on toy blocks: order, bounds, errors, warnings, stopping and the bar."""

import importlib
import io
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import psutil
import pytest

import vecssa as vs
from tests.clusters import local_client
from tests.laws import mostly_slow
from vecssa.errors import warn, warns_once
from vecssa.execution import pools, progress, scheduler, worker_signals
from vecssa.execution.deadline import Cutoff
from vecssa.execution.runner import Runner, Task
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.observe.observers import Observer
from vecssa.verbs.overrides import build_ensemble

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # as if these functions were typed in a notebook


def linger(seconds, mark=None):
    """A block that gives heartbeats for a while. The file `mark` holds its process's number for as long as it runs."""
    start = time.monotonic()
    if mark:
        mark.with_suffix(".new").write_text(str(os.getpid()))
        mark.with_suffix(".new").rename(mark)
    try:
        while time.monotonic() < start + seconds:
            time.sleep(0.005)
            heartbeat(lambda: min(1.0, (time.monotonic() - start) / seconds))
    finally:
        if mark:
            mark.unlink()
    return os.getpid()


def soon(condition, patience=30):
    end = time.monotonic() + patience
    while not condition() and time.monotonic() < end:
        time.sleep(0.01)
    return condition()


def run(tasks, **keywords):
    with Runner(**keywords) as runner:
        return list(runner.map(tasks))


def warm_workers(count=2):
    """Leave started workers resting, so that the next call uses them for even the smallest batch."""
    pool = pools.LocalPool(count)
    pool.start()
    assert soon(pool.ready)
    pool.release(False)


@pytest.fixture(scope="module")
def executors():
    with (
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes,
        local_client(workers=1, threads=2) as client,
    ):
        yield {"threads": threads, "processes": processes, "dask": client}
    pools.end_resting_workers()


@pytest.fixture(params=mostly_slow(["alone", "threads", "dask", "workers", "processes"], 4))
def place(request, executors):
    if request.param == "workers":
        warm_workers()
    return {"alone": {}, "workers": {"workers": 2}}.get(
        request.param, {"executor": executors.get(request.param)}
    )


def test_results_come_in_order_though_later_blocks_finish_first(place):
    tasks = [Task(lambda n: (linger(0.1 * (n == 0)), n)[1], (n,)) for n in range(50)]
    assert run(tasks, **place) == list(range(50))


def test_errors_arrive_as_themselves(place):
    class Mine(KeyError):
        pass

    def fail(error):
        raise error

    for error in (vs.SimulationError("it exploded"), vs.ModelError("a typo"), Mine("mine")):
        with pytest.raises(type(error)) as caught:
            run([Task(int, ()), Task(fail, (error,)), Task(fail, (OSError("a later one"),))], **place)
        assert caught.value.args == error.args


def test_warnings_arrive_as_themselves(place):
    def doubt():
        warn("a doubt")
        warnings.warn("another", FutureWarning, stacklevel=1)

    with pytest.warns(Warning) as caught:
        run([Task(int, ()), Task(doubt, ())], **place)
    found = [(each.category, str(each.message)) for each in caught]
    assert found.count((vs.VecssaWarning, "a doubt")) == found.count((FutureWarning, "another")) == 1


def test_blocks_keep_to_one_thread(place):
    def threads():
        import numexpr
        from threadpoolctl import threadpool_info

        blas = [each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"]]
        return max(blas, default=1), numexpr.get_num_threads()

    for blas, elementwise in run([Task(threads, ())] * 2, **place):
        assert blas == 1 and (elementwise == 1 or not place)


def test_the_time_limit_ends_long_blocks_and_keeps_the_finished_prefix(place, tmp_path):
    run([Task(linger, (0.05,))] * 4, **place)  # so that starting up is not counted
    tasks = [Task(int, (7,)), *(Task(linger, (600, tmp_path / str(n))) for n in range(6)), Task(int, (8,))]
    with Runner(max_seconds=1, **place) as runner:
        assert list(runner.map(tasks)) == [7]
        assert list(runner.map([Task(int, ())])) == []
    assert runner.stopped == "max_seconds"
    assert soon(lambda: not running(tmp_path))


def running(folder):
    """The processes that are inside a block."""
    try:
        marks = [int(mark.read_text()) for mark in folder.iterdir() if not mark.suffix]
    except FileNotFoundError:
        return running(folder)
    return [pid for pid in marks if psutil.pid_exists(pid)]


def test_ctrl_c_ends_long_blocks_and_our_own_workers(place, tmp_path):
    def interrupt():
        soon(lambda: running(tmp_path))
        time.sleep(0.2)
        seen.extend(running(tmp_path))
        signal.raise_signal(signal.SIGINT)

    seen, results = [], []
    threading.Thread(target=interrupt).start()
    with Runner(**place) as runner:
        for result in runner.map(
            [Task(int, (7,)), *(Task(linger, (600, tmp_path / str(n))) for n in range(6))]
        ):
            results.append(result)
    assert (runner.stopped, results) == ("Ctrl-C", [7]) and seen
    if "workers" in place:
        assert not any(psutil.pid_exists(pid) for pid in seen)
    assert soon(lambda: not running(tmp_path))
    assert run([Task(int, (1,))] * 4, **place) == [1] * 4  # nothing is left to hold the slots


def test_the_bar_moves_within_long_blocks(place, capsys, monkeypatch):
    lefts = []
    monkeypatch.setattr(progress.Progress, "show", lambda self, left: lefts.append(left))
    run([Task(linger, (0.05,))] * 4, **place)
    run([Task(linger, (1.2,))] * (2 if place else 1), progress=True, **place)
    assert len({left for left in lefts if 0 < left < float("inf")}) >= 2


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_one_bar_serves_every_batch_and_only_long_calls_that_someone_watches(monkeypatch):
    def shown(screen, seconds, **keywords):
        monkeypatch.setattr(sys, "stderr", screen)
        with Runner(**keywords) as runner:
            for _ in range(2):
                list(runner.map([Task(linger, (seconds,))]))
        return screen.getvalue()

    assert shown(Terminal(), 0.01) == ""
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.05)
    text = shown(Terminal(), 0.3)
    assert re.search(r"\d+%\|.*\| 00:0\d spent, 00:0\d left", text)
    assert len(re.findall(r"\r +\r", text)) == 1 and "\n" not in text  # wiped once, at the end
    assert shown(Terminal(), 0.1, progress=False) == shown(io.StringIO(), 0.1) == ""
    assert "left" in shown(io.StringIO(), 0.01, progress=True)


def test_time_left_weighs_blocks_by_their_work_and_counts_later_rounds(monkeypatch):
    clock, lefts = [0.0], []

    def work(seconds):
        for step in range(1, seconds + 1):
            clock[0] += 1
            heartbeat(lambda: step / seconds)  # noqa: B023

    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: clock[0])
        patch.setattr(progress.Progress, "show", lambda self, left: lefts.append(left))
        with Runner(progress=True) as runner:
            list(runner.map([Task(work, (2,), 20), Task(work, (4,), 40)], later=100))
    assert lefts == pytest.approx([float("inf"), 15, 14, 13, 12, 11, 10])


def test_small_batches_start_no_workers_and_long_ones_do():
    pools.end_resting_workers()
    assert set(run([Task(os.getpid, ())] * 20, workers=2)) == {os.getpid()}
    assert not pools._resting
    with Runner(workers=2) as runner:
        assert any(pid != os.getpid() for pid in runner.map([Task(linger, (0.05,))] * 1000))
    assert len(pools._resting) == 1


def test_workers_do_not_outlive_the_code_that_they_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text("def answer(): return 1")
    edited = importlib.import_module("edited")
    warm_workers()
    assert run([Task(edited.answer, ())] * 8, workers=2) == [1] * 8
    (tmp_path / "edited.py").write_text("def answer(): return 222")
    importlib.reload(edited)
    assert run([Task(edited.answer, ())] * 8, workers=2) == [222] * 8


def test_a_worker_that_dies_is_reported_and_replaced():
    warm_workers()
    with pytest.raises(vs.SimulationError, match="worker process died"):
        run([Task(os._exit, (1,))] * 2, workers=2)
    assert run([Task(int, (1,))] * 2, workers=2) == [1, 1]


class Immediate:
    """An executor that finishes every block at once, and counts them."""

    submitted = 0

    def submit(self, function, *arguments):
        self.submitted += 1
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_work_in_flight_is_bounded():
    executor = Immediate()
    with Runner(executor=executor) as runner:
        ahead = [executor.submitted - taken for taken in runner.map([Task(int, (n,)) for n in range(5000)])]
    assert 2 <= max(ahead) <= pools.Pool(executor).slots() * scheduler._AHEAD


def test_workers_that_cannot_see_our_files_still_work(monkeypatch):
    monkeypatch.setattr(worker_signals.FolderSignals, "reach_here", lambda self: False)
    assert run([Task(int, (n,)) for n in range(9)], executor=Immediate()) == list(range(9))


def test_what_cannot_travel_is_explained():
    lock = threading.Lock()
    with pytest.raises(vs.ModelError, match="cannot be sent to workers"):
        run([Task(lambda: lock.locked(), ())], executor=Immediate())

    def fail():
        raise ValueError("held", threading.Lock())

    with pytest.raises(vs.SimulationError, match=r"ValueError.*held"):
        run([Task(fail, ())], executor=Immediate())


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"workers": 0}, "-1 for every core"),
        ({"workers": -2}, "workers"),
        ({"workers": "2"}, "workers"),
        ({"workers": 2, "executor": Immediate()}, "not both"),
        ({"executor": "dask"}, "executor must be"),
        ({"executor": ThreadPoolExecutor}, "executor must be a running"),
        ({"progress": "no"}, "progress must be"),
        ({"max_seconds": 0}, "max_seconds"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        Runner(**keywords)


SCRIPT = """
import multiprocessing, numpy as np, vecssa as vs
def mark(state):
    if multiprocessing.current_process().name != "MainProcess":
        print("in a worker", flush=True)
    return state["X"]
model = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=300)])
result = vs.estimate(model, mark, 1.0, paths=10**9, method=vs.Direct(), workers=2, seed=1)
print(result.attrs["stopped_by"], abs(float(result["estimate"]) - 300) < 2, multiprocessing.active_children())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.slow
def test_ctrl_c_at_a_terminal_gives_the_estimate_so_far_and_no_traceback(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)  # with no __main__ guard
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env=os.environ | {"PYTHONPATH": str(Path(vs.__file__).parents[1])},
    ) as script:
        try:
            assert "in a worker" in script.stdout.readline()
            os.killpg(script.pid, signal.SIGINT)
            output, errors = script.communicate(timeout=30)
        finally:
            script.kill()
    assert output.endswith("Ctrl-C True []\n")
    assert "Stopped by Ctrl-C" in errors and "Traceback" not in errors


def test_a_block_with_a_cutoff_comes_back_in_part(place):
    class Slow(Observer):
        def observe(self, span):
            time.sleep(5e-5 * span.columns.size)

    def block():
        ensemble = build_ensemble(vs.Model({"X": 0}, [vs.Reaction("-> X", rate=1)]), 1.0, None, None)
        cutoff, state = Cutoff(1000), ensemble.start(np.zeros(1000, int))
        vs.TauLeap(0.01).run(ensemble.network, state, [Slow(), cutoff.observer()], np.random.default_rng(1))
        return cutoff.paths

    run([Task(linger, (0.05,))] * 4, **place)
    with Runner(max_seconds=1.5, **place) as runner:
        [paths] = runner.map([Task(block, ())] * 3)
    assert runner.stopped == "max_seconds" and 0 < paths < 300


def test_a_call_gives_each_warning_once_at_the_users_line(place):
    def doubt(number):
        warn("the same")
        warn(f"number {number}", topic="numbers")

    @warns_once
    def verb():
        warn("the same")
        run([Task(doubt, (n,)) for n in range(6)], **place)
        doubt(9)

    for _ in range(2):
        with pytest.warns(vs.VecssaWarning) as caught:
            verb()
        ours = [each for each in caught if each.category is vs.VecssaWarning]
        assert [(str(each.message), each.filename) for each in ours] == [
            ("the same", __file__),
            ("number 0", __file__),
        ]
