"""The places where blocks can run: our own processes, a Dask cluster, or any executor."""

from __future__ import annotations

import atexit
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import Context
from numbers import Real
from typing import TYPE_CHECKING, TypeGuard

from vecssa.errors import ModelError, shorten, warn, whole_number
from vecssa.execution.remote import RemoteResult, RemoteTask, run_vecssa_block
from vecssa.execution.worker_signals import DaskSignals, FolderSignals, Signals

if TYPE_CHECKING:
    from distributed import Client

_EMPTY_SECONDS = 10  # after which a cluster without workers is remarked on
_IDLE_SECONDS = 60  # after which our processes end by themselves
_ONE_THREAD = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")},
    "VECLIB_MAXIMUM_THREADS": "1",
}


class WorkerLost(Exception):
    """A pool failed to run a block, through no error of the block's own."""


@contextmanager
def losing_workers() -> Iterator[None]:
    """Turn whatever an executor raises into `WorkerLost`. A block's own errors come back as results instead."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(": .")[:300]
        if isinstance(error, CancelledError):
            raise WorkerLost(
                f"The executor cancelled a block, or was closed or restarted ({cause})."
            ) from error
        raise WorkerLost(
            f"A worker process died, or could not be used ({cause}). If memory ran out, use fewer workers, or keep "
            "fewer times and species."
        ) from error


class Pool:
    """An executor of the user's, which is left running."""

    own = False  # our own processes are started only when they would pay, and the caller works meanwhile

    local = True  # until a worker proves to be on another machine

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def slots(self) -> int:
        """How many blocks can run at once. An executor does not say, so this is a generous guess."""
        return max(32, os.cpu_count() or 1)

    def start(self) -> None:
        """Begin to get ready, without waiting."""

    def ready(self) -> bool:
        return True

    def open_signals(self) -> Signals:
        try:
            return FolderSignals() if self.local else Signals()
        except OSError:  # nowhere to write
            return Signals()

    def submit(self, task: RemoteTask) -> Future[RemoteResult]:
        return self._executor.submit(run_vecssa_block, task)

    def release(self, cut_short: bool) -> None:
        """Let go of the workers, as the call is over."""


class DaskPool(Pool):
    """A Dask cluster. It runs a lost worker's blocks again elsewhere, and their seeds make that unnoticeable."""

    def __init__(self, client: Client) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise ModelError(f"executor is a Dask client that is {state}. Pass an ordinary, running Client.")
        super().__init__(client.get_executor(pure=False))
        self._client = client
        self._slots, self._counted, self._had_workers = 0, -float("inf"), time.monotonic()

    def slots(self) -> int:
        with losing_workers():
            if self._client.status != "running":
                raise CancelledError(f"the Dask client is {self._client.status}")
            if (now := time.monotonic()) > self._counted + 2:
                self._slots, self._counted = sum(self._client.nthreads().values()), now
        if self._slots:
            self._had_workers = now
        elif (
            now > self._had_workers + _EMPTY_SECONDS
        ):  # more may be queueing for a machine, so this is no error
            warn(
                "The Dask cluster has no workers, and the call is waiting for some. Interrupt it to keep what is done."
            )
        return max(2, self._slots)  # an adaptive cluster grows only if blocks wait

    def open_signals(self) -> Signals:
        return DaskSignals(self._client)


class _Processes:
    """Workers of joblib's process executor, apart from those that the user's own joblib calls share."""

    def __init__(self, count: int) -> None:
        from joblib.externals import loky

        # A terminal sends Ctrl-C to the workers too. It is for the caller to act on.
        self.executor = loky.ProcessPoolExecutor(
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
            and self._alive()
        )

    def _alive(self) -> bool:
        with suppress(RuntimeError):  # which a broken executor raises at once
            return bool(self.executor.submit(_greet))
        return False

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
    """Processes of our own, for `workers=`."""

    own = True

    def __init__(self, count: int) -> None:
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

    def submit(self, task: RemoteTask) -> Future[RemoteResult]:
        assert self._processes is not None
        self._processes.last_used = time.monotonic()
        return self._processes.executor.submit(run_vecssa_block, task)

    def release(self, cut_short: bool) -> None:
        if self._processes is not None:
            _resting.append(self._processes)
            self._processes = None
        if cut_short:
            end_resting_workers()


def is_dask_client(executor: object) -> TypeGuard[Client]:
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def choose_pool(workers: int | None, executor: Executor | None) -> Pool | None:
    """The pool that a call's keywords ask for, or None for this process alone."""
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
        if isinstance(executor, ProcessPoolExecutor):
            # It may fork its workers at its first task, and they would keep the call's settings for good.
            with suppress(RuntimeError):
                Context().run(executor.submit, int)
        return Pool(executor)
    # A daemon may have no children.
    if (count == 1 and not every_core) or multiprocessing.current_process().daemon:
        return None
    from joblib import cpu_count

    count = cpu_count() if every_core else min(count, 4 * cpu_count())
    return LocalPool(count) if count > 1 else None
