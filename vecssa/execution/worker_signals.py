"""Progress reports from workers, and cancellation of their blocks."""

from __future__ import annotations

import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


class Signals:
    """Signals between a scheduler and its blocks, which each carry a copy. This base class passes none."""

    def reach_here(self) -> bool:
        """In a worker: whether signals work from here."""
        return True

    def report(self, index: int, share: float) -> bool:
        """In a worker: say how much of a block is done. False if it is no longer wanted."""
        return True

    def share(self, index: int) -> float:
        """What a block last reported."""
        return 0.0

    def close(self) -> None:
        """Tell the blocks that are still running to give up."""


class FolderSignals(Signals):
    """Signals within one machine: a temporary folder with a file for each long block, removed to stop them."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="vecssa-"))

    def reach_here(self) -> bool:
        return self._folder.is_dir()

    def report(self, index: int, share: float) -> bool:
        with suppress(OSError):
            (self._folder / str(index)).write_text(f"{share:.6f}")
        return self.reach_here()

    def share(self, index: int) -> float:
        try:
            return float((self._folder / str(index)).read_text())
        except (OSError, ValueError):  # not written yet, or being written
            return 0.0

    def close(self) -> None:
        for _ in range(3):  # a worker may add a file in the meantime
            shutil.rmtree(self._folder, ignore_errors=True)


class DaskSignals(Signals):
    """Signals within a Dask cluster: reports are logged to a topic, and an `Event` is set while blocks are wanted."""

    def __init__(self, client: Client) -> None:
        from distributed import Event

        self._client, self._name = client, f"vecssa-{secrets.token_hex(8)}"
        self._shares: dict[int, float] = {}
        self._wanted = Event(self._name, client)
        self._wanted.set()
        client.subscribe_topic(self._name, lambda event: self._shares.update([event[1]]))

    def __getstate__(self) -> dict[str, str]:
        return {"_name": self._name}

    def report(self, index: int, share: float) -> bool:
        from distributed import Event, get_worker

        get_worker().log_event(self._name, (index, share))
        return Event(self._name).is_set()

    def share(self, index: int) -> float:
        return self._shares.get(index, 0.0)

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):  # the scheduler has just gone
                self._client.unsubscribe_topic(self._name)
                self._wanted.clear()
