"""Sends a task to a worker, and brings back its result, error and warnings."""

from __future__ import annotations

import os
import pickle
import platform
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from vecssa.errors import ModelError, SimulationError, warn, warning_scope
from vecssa.execution.deadline import BlockCancelled, Deadline
from vecssa.execution.process_settings import Caught, catching_warnings, one_blas_thread, one_numexpr_thread
from vecssa.execution.worker_signals import Signals
from vecssa.kernels.heartbeat import listening

_REPORT_EVERY = 0.25  # seconds
_registry: dict[Any, Any] = {}  # by which Python shows a repeated warning once


class WorkerTraceback(Exception):
    """Shows where in a worker an error arose."""


def pack(value: object) -> bytes:
    """Pickle a value, lambdas and a notebook's functions included. Threads get copies too, so they share no scratch."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ModelError(
            f"This call cannot be sent to workers ({error}). A function that you passed probably refers to an "
            "open file, a lock or the like. Make it self-contained, or leave out workers= and executor=."
        ) from error


def _pack_raised(raised: Exception, stand_in: type[Exception]) -> bytes:
    try:
        packed = pack(raised)
        pickle.loads(packed)
    except Exception:
        return pack(stand_in(f"{type(raised).__name__}: {raised}"))
    return packed


@dataclass
class RemoteResult:
    """What a worker sends back. A block that was cancelled is not `finished`."""

    finished: bool = False
    value: tuple[object, bool] = (None, False)  # as `Deadline.run` gives it
    error: bytes | None = None
    trace: str = ""
    own_warnings: dict[str, str] = field(default_factory=dict)  # by topic
    other_warnings: list[tuple[bytes, str, int]] = field(default_factory=list)

    def unwrap(self) -> tuple[object, bool]:
        """Warn, and return or raise, as the block would have done in this process."""
        for topic, text in self.own_warnings.items():
            warn(text, topic)
        for packed, filename, line in self.other_warnings:
            message = pickle.loads(packed)
            warnings.warn_explicit(message, type(message), filename, line, registry=_registry)
        if self.error is None:
            return self.value
        error = pickle.loads(self.error)
        explains_itself = type(error) in (ModelError, SimulationError)
        raise error from (None if explains_itself else WorkerTraceback(f"\n{self.trace}"))


class RemoteTask:
    """A task in a form that any executor can carry with plain pickle."""

    def __init__(
        self,
        function: Callable[..., object],
        arguments: tuple[object, ...],
        index: int,
        signals: Signals,
        deadline: Deadline,
    ) -> None:
        self._call, self._index, self._signals = pack((function, arguments)), index, signals
        self._seconds, self._grace = deadline.at - time.monotonic(), deadline.grace
        self._host, self._process, self._sent = platform.node(), os.getpid(), time.time()
        self._next_report = 0.0

    def run(self) -> RemoteResult:
        result, same_host = RemoteResult(), platform.node() == self._host
        if not self._signals.reach_here():
            return result
        # Another machine's clock may be off, so there the time spent in a queue goes uncounted.
        queued = max(0.0, time.time() - self._sent) if same_host else 0.0
        deadline = Deadline(time.monotonic() + self._seconds - queued, self._grace)
        self._next_report = time.monotonic() + _REPORT_EVERY
        caught: Caught = {}
        try:
            function, arguments = pickle.loads(self._call)
            with (
                ExitStack() as settings,
                listening(self._report),
                warning_scope(hold=True) as result.own_warnings,
            ):
                # In the caller's own process its settings hold already, and must end with its call.
                if not (same_host and os.getpid() == self._process):
                    for setting in (one_blas_thread, one_numexpr_thread, catching_warnings(caught)):
                        settings.enter_context(setting)
                result.value = deadline.run(function, arguments)
        except BlockCancelled:
            return result
        except Exception as error:
            result.error, result.trace = _pack_raised(error, SimulationError), traceback.format_exc()
        for (_, _, filename, line), message in caught.items():
            result.other_warnings.append((_pack_raised(message, UserWarning), filename, line))
        result.finished = True
        return result

    def _report(self, share_done: Callable[[], float]) -> None:
        if (now := time.monotonic()) > self._next_report:
            self._next_report = now + _REPORT_EVERY
            if not self._signals.report(self._index, float(share_done())):
                raise BlockCancelled


def run_vecssa_block(task: RemoteTask) -> RemoteResult:
    """Run a task on a worker. Dask names its tasks after this function."""
    return task.run()
