"""A block's journey to a worker, and the way back of its result, error and warnings."""

from __future__ import annotations

import os
import pickle
import platform
import secrets
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from vecssa.errors import ModelError, SimulationError, warn, warning_scope
from vecssa.execution.deadline import Deadline
from vecssa.execution.lines import Line
from vecssa.execution.shared import Caught, catching_warnings, one_blas_thread, one_numexpr_thread
from vecssa.kernels.heartbeat import listening

_REPORT_EVERY = 0.25  # seconds
_IMPORT = secrets.token_hex(8)  # tells this process from one with the same number on another machine
_warned: dict[Any, Any] = {}  # the registry by which Python shows a repeated warning once


class GiveUp(BaseException):
    """Ends a block from within. Not an `Exception`, so that no handler on the way mistakes it for a fault."""


class WorkerTraceback(Exception):
    """Where in a worker an error arose."""


def pack(value: object) -> bytes:
    """Lambdas and functions defined in a notebook included. Threads get copies too, so they share no scratch."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ModelError(
            f"This call cannot be sent to workers ({error}). A function that you passed probably refers to an "
            "open file, a lock or the like. Make it self-contained, or leave out workers= and executor=."
        ) from error


def _process() -> tuple[str, int]:
    return _IMPORT, os.getpid()


@dataclass
class Outcome:
    """What comes back. A block that was given up is not `finished`, and has nothing else."""

    finished: bool = False
    value: Any = None
    error: bytes | None = None
    trace: str = ""
    warned: tuple[tuple[bytes, str, int], ...] = ()
    doubts: tuple[tuple[str, str], ...] = ()
    partial: bool = False

    def unwrap(self) -> Any:
        """Behave as the block would have done in this process."""
        for packed, filename, line in self.warned:
            message = pickle.loads(packed)
            warnings.warn_explicit(message, type(message), filename, line, registry=_warned)
        for topic, text in self.doubts:
            warn(text, topic)
        if self.error is None:
            return self.value
        error = pickle.loads(self.error)
        explains_itself = type(error) in (ModelError, SimulationError)
        raise error from (None if explains_itself else WorkerTraceback(f"\n{self.trace}"))


def _pack_raised(raised: Exception, stand_in: type[Exception]) -> bytes:
    try:
        packed = pack(raised)
        pickle.loads(packed)
    except Exception:
        return pack(stand_in(f"{type(raised).__name__}: {raised}"))
    return packed


class Parcel:
    """A block, ready for any executor: plain pickle can carry it."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        index: int,
        line: Line,
        deadline: Deadline,
    ) -> None:
        self._call = pack((function, arguments))
        self._index, self._line, self._grace = index, line, deadline.grace
        self._seconds, self._sent, self._host = deadline.at - time.monotonic(), time.time(), platform.node()
        self._sender = _process()

    def run(self) -> Outcome:
        if not self._line.reaches():
            return Outcome()
        start = time.monotonic()
        next_report = start + _REPORT_EVERY
        # Another machine's clock may be off, so there the time spent in a queue goes uncounted.
        queued = max(0.0, time.time() - self._sent) if platform.node() == self._host else 0.0
        deadline = Deadline(start + self._seconds - queued, self._grace)
        if deadline.passed():
            return Outcome()

        def listen(share_done: Callable[[], float]) -> None:
            nonlocal next_report
            if deadline.passed():
                raise GiveUp
            if (now := time.monotonic()) > next_report:
                next_report = now + _REPORT_EVERY
                if not self._line.report(self._index, float(share_done())):
                    raise GiveUp

        caught: Caught = {}
        # On a thread of the caller's own process, warnings find their way unaided.
        catching = nullcontext() if self._sender == _process() else catching_warnings(caught)
        try:
            function, arguments = pickle.loads(self._call)
            with (
                one_blas_thread,
                one_numexpr_thread,
                catching,
                listening(listen),
                deadline.in_force(),
                warning_scope(hold=True) as doubts,
            ):
                outcome = Outcome(True, function(*arguments), partial=deadline.dropped_paths)
                outcome.doubts = tuple(doubts.items())
        except GiveUp:
            return Outcome()
        except Exception as error:
            outcome = Outcome(True, None, _pack_raised(error, SimulationError), traceback.format_exc())
        outcome.warned = tuple(
            (_pack_raised(message, UserWarning), filename, line)
            for (_, _, filename, line), message in caught.items()
        )
        return outcome


def run_vecssa_block(parcel: Parcel) -> Outcome:
    """Dask names its tasks after this function."""
    return parcel.run()
