"""The line between a batch and its running blocks: they say how far they are, and hear when to give up."""

from __future__ import annotations

import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any


class Line:
    """For workers that can be neither heard nor stopped. A copy of a line travels with each block."""

    def reaches(self) -> bool:
        """In a worker: whether the line works from here."""
        return True

    def report(self, index: int, share: float) -> bool:
        """In a worker: say how much of a block is done. False if it is no longer wanted."""
        return True

    def share(self, index: int) -> float:
        """What a block last reported."""
        return 0.0

    def close(self) -> None:
        """Tell the blocks that are still running to give up."""


class FolderLine(Line):
    """For any executor on this machine: a temporary folder with a file per long block, removed to stop them."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="vecssa-"))

    def reaches(self) -> bool:
        return self._folder.is_dir()

    def report(self, index: int, share: float) -> bool:
        with suppress(OSError):
            (self._folder / str(index)).write_text(f"{share:.6f}")
        return self.reaches()

    def share(self, index: int) -> float:
        try:
            return float((self._folder / str(index)).read_text())
        except (OSError, ValueError):  # not written yet, or being written
            return 0.0

    def close(self) -> None:
        for _ in range(3):  # a worker may add a file in the meantime
            shutil.rmtree(self._folder, ignore_errors=True)


class DaskLine(Line):
    """For a Dask cluster: reports are events, and a block sees for itself that its future was cancelled."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._topic = f"vecssa-{secrets.token_hex(8)}"
        self._shares: dict[int, float] = {}
        client.subscribe_topic(self._topic, lambda event: self._shares.update([event[1]]))

    def __getstate__(self) -> dict[str, str]:
        return {"_topic": self._topic}

    def report(self, index: int, share: float) -> bool:
        from distributed import get_worker

        worker = get_worker()
        worker.log_event(self._topic, (index, share))
        task = worker.state.tasks.get(worker.get_current_task())
        return task is not None and task.state != "cancelled"

    def share(self, index: int) -> float:
        return self._shares.get(index, 0.0)

    def close(self) -> None:
        if self._client.status == "running":
            self._client.unsubscribe_topic(self._topic)
