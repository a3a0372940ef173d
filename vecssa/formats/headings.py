"""What the headings of a table of data stand for: time, or a series that the caller expects."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]\d][^\[\]]*\])$")
_PERIOD = r"(sec|second|min|minute|hr|hour|day|week|month|year)s?"
_TIME = re.compile(rf"(t|(elapsed[ _.]?)?times?|time[ _.]?points?)([ _./,]+(in )?(s|ms|h|d|{_PERIOD})\.?)?")
_DATE = re.compile(
    r"(.*[ _.])?date([ _.].*)?|(week|month|period)[ _.]?(end(ing)?|start(ing)?|beginning|commencing|of)"
)


@dataclass(frozen=True)
class Headings:
    """The `names` of the series that a table may hold, and that of its `time` if the caller gave one."""

    names: tuple[str, ...] = ()
    time: str | None = None

    def meanings(self, heading: str) -> list[str]:
        """The names that a heading could be. It may differ in case, be in brackets, or be followed by a unit."""
        for text in (heading, _UNIT.sub("", heading), heading.strip("[]")):
            if text in self.names:
                return [text]
            if near := [name for name in self.names if name.lower() == text.lower()]:
                return near
        return []

    def clocks(self, headings: Iterable[str]) -> list[str]:
        """The headings that name time. Failing `time`, one such as `day` does, and failing that, one of dates."""
        if self.time is not None:
            near = [each for each in headings if Headings((self.time,)).meanings(each)]
            return [each for each in near if each == self.time] or near
        plain = [(each, _UNIT.sub("", each).strip().lower()) for each in headings if each not in self.names]
        free = [(each, word) for each, word in plain if not self.meanings(each)]
        return (
            [each for each, word in plain if _TIME.fullmatch(word)]
            or [each for each, word in free if re.fullmatch(_PERIOD, word)]
            or [each for each, word in free if word == "date"]
            or [each for each, word in free if _DATE.fullmatch(word)]
        )
