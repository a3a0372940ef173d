"""The progress bar: one for a whole call."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, TextIO

import numpy as np

from vecssa.errors import ModelError, shorten

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 2.0


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or type(sys.stdout).__module__.startswith("marimo")


def _screen(forced: bool) -> TextIO | None:
    """The stream to draw on, if someone is watching. A notebook would show the error stream in red."""
    if _in_notebook():
        return sys.stdout
    return sys.stderr if forced or getattr(sys.stderr, "isatty", bool)() else None


class Progress:
    """Shows the share of the call's expected time that has passed since its `start`."""

    def __init__(self, progress: bool | None) -> None:
        if progress is not None and not isinstance(progress, bool | np.bool_):
            raise ModelError(f"progress must be True, False or None, not {shorten(progress)}.")
        self._screen = _screen(bool(progress)) if progress or progress is None else None
        self.start = time.monotonic()
        self._first_shown = self.start + (0.0 if progress else QUIET_SECONDS)
        self._bar: tqdm | None = None

    def due(self) -> bool:
        return self._screen is not None and time.monotonic() >= self._first_shown

    def show(self, seconds_left: float) -> None:
        """Draw the bar. `seconds_left` is infinite while there is nothing to go by."""
        from tqdm import tqdm  # as text, which needs no widgets in a notebook

        spent = time.monotonic() - self.start
        left = tqdm.format_interval(seconds_left + 0.999) if seconds_left < 1e8 else "?"
        text = f"{tqdm.format_interval(spent)} spent, {left} left"
        share = spent / (spent + seconds_left or 1.0)
        if self._bar is None:
            layout = "{percentage:3.0f}%|{bar:30}| {desc}"
            self._bar = tqdm(None, text, 1.0, False, self._screen, bar_format=layout, initial=share)
        else:
            self._bar.n = share
            self._bar.set_description_str(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
