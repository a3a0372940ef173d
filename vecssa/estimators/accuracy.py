"""How good an answer has to be."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from vecssa.errors import ModelError, finite_number, positive_number, whole_number
from vecssa.kernels.arrays import Floats


@dataclass(frozen=True)
class Accuracy:
    """A half-width (`atol`, `rtol`), a root-mean-square error, or a fixed number of paths."""

    atol: float | None = None
    rtol: float | None = None
    rmse: float | None = None
    paths: tuple[int, ...] | None = None
    confidence: float = 0.95
    variance_share: float = 1.0  # of the squared error; the rest is left to a bias or to another estimate

    @classmethod
    def read(
        cls,
        atol: float | None,
        rtol: float | None,
        rmse: float | None,
        paths: int | Iterable[int] | None,
        confidence: float,
    ) -> Accuracy:
        kinds = (atol is not None or rtol is not None) + (rmse is not None) + (paths is not None)
        if kinds != 1:
            raise ModelError(
                f"Give {'an' if not kinds else 'just one'} accuracy: atol= or rtol= (the half-width of the "
                "interval), rmse=, or a fixed number of paths=."
            )
        if not 0 < finite_number(confidence, "confidence") < 1:
            raise ModelError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence:g}.")
        counts = None
        if paths is not None:
            listed = paths if isinstance(paths, Iterable) and np.ndim(paths) else [paths]  # type: ignore[arg-type]
            counts = tuple(whole_number(count, "paths", 2) for count in listed)
        given = {"atol": atol, "rtol": rtol, "rmse": rmse}
        atol, rtol, rmse = (
            None if value is None else positive_number(value, name) for name, value in given.items()
        )
        return cls(atol, rtol, rmse, counts, float(confidence))

    @property
    def score(self) -> float:
        """How many standard errors make a half-width."""
        return NormalDist().inv_cdf(0.5 + self.confidence / 2)

    def allowed_variance(self, size: Floats) -> Floats:
        """The variance that an estimate of this size may have."""
        if self.rmse is not None:
            return np.full(size.shape, self.variance_share * self.rmse**2)
        half_width = np.maximum(self.atol or 0.0, (self.rtol or 0.0) * np.abs(size))
        return self.variance_share * (half_width / self.score) ** 2

    def paths_by_level(self, levels: int) -> tuple[int, ...]:
        assert self.paths is not None
        if len(self.paths) not in (1, levels):
            raise ModelError(
                f"paths has {len(self.paths)} counts, but the method has {levels} level(s). Give one count, "
                "or one for each level."
            )
        return self.paths * (levels // len(self.paths))

    def attrs(self) -> dict[str, float]:
        given = {"atol": self.atol, "rtol": self.rtol, "rmse": self.rmse, "confidence": self.confidence}
        return {name: value for name, value in given.items() if value is not None}
