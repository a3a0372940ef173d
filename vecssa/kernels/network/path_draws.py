"""Parameters and initial counts that each path draws for itself."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.random.uniform import keyed_uniform

# Normal scores: the furthest that a uniform can give, those of one path in a million, and some between.
_SCORES = np.array([-8.3, -4.75, -2.1, -1.3, -0.6, 0.0, 0.4, 1.1, 2.3, 4.75, 8.3])


@dataclass(frozen=True)
class PathDraw:
    """A path's value is a function of its number, so both sides of a pair and all points of a sweep share it.

    `at_scores` gives the law's quantiles at normal scores, and `landmarks` are some of them. `label` names the
    coordinate that reports the values.
    """

    landmarks: tuple[float, ...]
    label: str = field(compare=False)
    text: str = field(compare=False)
    key: np.uint64 = field(compare=False)
    at_scores: Callable[[Floats], Floats] = field(compare=False)

    @classmethod
    def of(
        cls, name: str, label: str, text: str, at_scores: Callable[[Floats], Floats], seed: object
    ) -> PathDraw:
        """Two laws for one name, as in a scenario and its baseline, draw at the same quantiles."""
        key = np.uint64(int.from_bytes(hashlib.sha256(repr((seed, name)).encode()).digest()[:8], "little"))
        with np.errstate(all="ignore"):
            landmarks = at_scores(_SCORES)
        landmarks = np.where(np.isnan(landmarks), np.copysign(np.inf, _SCORES), landmarks)
        return cls(tuple(landmarks.tolist()), label, text, key, at_scores)

    @property
    def range(self) -> tuple[float, float]:
        """Bounds on every value that can be drawn."""
        return self.landmarks[0], self.landmarks[-1]

    @property
    def usual(self) -> Floats:
        """The median, and the values that one path in a million passes on either side."""
        return np.array(self.landmarks)[[_SCORES.size // 2, 1, -2]]

    def values(self, paths: Integers) -> Floats:
        from scipy.special import ndtri

        numbers, places = np.unique(paths, return_inverse=True)
        return np.clip(self.at_scores(ndtri(keyed_uniform(self.key, numbers))), *self.range)[places]
