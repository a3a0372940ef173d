"""The places where blocks can run: our own processes, a Dask cluster, or any executor."""

from __future__ import annotations

import atexit
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import Future
from numbers import Real
from typing import Any

from vecssa.errors import ModelError, shorten, whole_number
from vecssa.execution.lines import DaskLine, FolderLine, Line
from vecssa.execution.parcels import Outcome, Parcel, run_vecssa_block

_IDLE_SECONDS = 60  # after which our processes end by themselves
_ONE_THREAD = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")},
    "VECLIB_MAXIMUM_THREADS": "1",
}


class Pool:
    """An executor of the user's, which is left running."""

    own = False  # our own processes are started only when they would pay, and the caller works meanwhile

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self.local = True  # until a worker proves to be on another machine

    def slots(self) -> int:
        """How many blocks can run at once, as far as can be told."""
        return getattr(self._executor, "_max_workers", None) or max(32, os.cpu_count() or 1)

    def start(self) -> None:
        """Begin to get ready, without waiting."""

    def ready(self) -> bool:
        return True

    def open_line(self) -> Line:
        try:
            return FolderLine() if self.local else Line()
        except OSError:  # nowhere to write
            return Line()

    def submit(self, parcel: Parcel) -> Future[Outcome]:
        return self._executor.submit(run_vecssa_block, parcel)

    def release(self, cut_short: bool) -> None:
        """The call is over."""


class DaskPool(Pool):
    """The scheduler runs a lost worker's blocks again elsewhere, and their seeds make that unnoticeable."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise ModelError(f"executor is a Dask client that is {state}. Pass an ordinary, running Client.")
        super().__init__(client.get_executor(pure=False))
        self._client = client
        self._slots, self._counted = 0, -float("inf")

    def slots(self) -> int:
        if time.monotonic() > self._counted + 2:  # clusters grow, and an adaptive one only if blocks wait
            self._slots, self._counted = max(2, sum(self._client.nthreads().values())), time.monotonic()
        return self._slots

    def open_line(self) -> Line:
        return DaskLine(self._client)


class _Processes:
    """Workers of joblib's process executor, apart from those that the user's own joblib calls share."""

    def __init__(self, count: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        # A terminal sends Ctrl-C to the workers too. It is for the caller to act on.
        self.executor = ProcessPoolExecutor(
            count,
            timeout=_IDLE_SECONDS,
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env=_ONE_THREAD,
        )
        self.greetings = [self.executor.submit(_greet) for _ in range(count)]
        self.last_used = time.monotonic()
        self._setting = count, os.getpid(), os.getcwd(), list(sys.path)
        self._specs = _module_specs()

    def suit(self, count: int) -> bool:
        """Whether they are alive, and would run the same code as new ones. Reloading gives a module a new spec."""
        specs = _module_specs()
        same_code = all(specs.get(name, spec) is spec for name, spec in self._specs.items())
        self._specs = specs
        return (
            same_code
            and self._setting == (count, os.getpid(), os.getcwd(), sys.path)
            and time.monotonic() < self.last_used + 0.9 * _IDLE_SECONDS
            and not self.executor._flags.broken
        )

    def end(self) -> None:
        if self._setting[1] == os.getpid():  # a forked copy does not own them
            self.executor.shutdown(kill_workers=True)


def _greet() -> None:
    """Makes a new worker import vecssa."""


def _module_specs() -> dict[str, object]:
    # Plain getattr would wake lazily loaded modules.
    modules = [(name, module) for name, module in sys.modules.copy().items() if type(module) is type(sys)]
    return {name: vars(module).get("__spec__") for name, module in modules}


_resting: list[_Processes] = []  # kept from the last call for the next


@atexit.register
def end_resting_workers() -> None:
    while _resting:
        _resting.pop().end()


class LocalPool(Pool):
    own = True

    def __init__(self, count: int) -> None:
        super().__init__(None)
        self._count = count
        self._processes: _Processes | None = None

    def slots(self) -> int:
        return self._count

    def start(self) -> None:
        if not self.ready() and self._processes is None:
            self._processes = _Processes(self._count)

    def ready(self) -> bool:
        while self._processes is None and _resting:
            if (rested := _resting.pop()).suit(self._count):
                self._processes = rested
            else:
                rested.end()
        return self._processes is not None and any(each.done() for each in self._processes.greetings)

    def submit(self, parcel: Parcel) -> Future[Outcome]:
        assert self._processes is not None
        self._processes.last_used = time.monotonic()
        return self._processes.executor.submit(run_vecssa_block, parcel)

    def release(self, cut_short: bool) -> None:
        if self._processes is not None:
            _resting.append(self._processes)
            self._processes = None
        if cut_short:
            end_resting_workers()


def is_dask_client(executor: object) -> bool:
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def choose_pool(workers: Any, executor: Any) -> Pool | None:
    """None means this process alone."""
    every_core = isinstance(workers, Real) and workers == -1
    count = 1 if workers is None or every_core else whole_number(workers, "workers (-1 for every core)", 1)
    if executor is not None:
        if count > 1 or every_core:
            raise ModelError(
                "Give workers= or executor=, not both: an executor has its own number of workers."
            )
        if is_dask_client(executor):
            return DaskPool(executor)
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise ModelError(
                "executor must be a running dask.distributed.Client or concurrent.futures executor, not "
                f"{shorten(executor)}. For local processes, use workers=."
            )
        return Pool(executor)
    if (
        count == 1 and not every_core
    ) or multiprocessing.current_process().daemon:  # which may have no children
        return None
    from joblib import cpu_count

    count = cpu_count() if every_core else min(count, 4 * cpu_count())
    return LocalPool(count) if count > 1 else None
