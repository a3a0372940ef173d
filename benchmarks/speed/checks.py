"""What every section is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

PATHS = 10_000  # the limits hold for this many


@dataclass(frozen=True)
class Settings:
    paths: int = PATHS
    rounds: int = 3
    full: bool = False


@dataclass(frozen=True)
class Check:
    """A measured figure and its limit. NaN, for what could not be measured, misses."""

    what: str
    measured: float
    side: Literal["at least", "at most"]
    limit: float

    @property
    def met(self) -> bool:
        return bool(self.measured >= self.limit if self.side == "at least" else self.measured <= self.limit)
