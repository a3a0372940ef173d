"""The published models in ../shared/models, with their end times and reference values.

They are other people's files, so they are not part of this repository.
"""

from __future__ import annotations

import json
import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import vecssa as vs

SHARED = Path(__file__).resolve().parents[2] / "shared"
FOLDER = SHARED / "models"


@dataclass(frozen=True)
class Published:
    """A model, and the sample mean and standard deviation of some species at `end_time`."""

    name: str
    path: Path
    end_time: float
    means: dict[str, float]
    deviations: dict[str, float]
    reference_paths: int
    events_per_path: int

    @property
    def watch(self) -> str:
        """The species whose mean the reference gives most precisely."""
        return max(self.means, key=lambda name: self.means[name] / self.deviations[name])

    def load(self) -> vs.Model:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vs.VecssaWarning)  # the references read the units as we do
            return vs.load_model(self.path)

    def score(self, species: str, mean: float, standard_error: float) -> float:
        """How many standard errors, ours and the reference's together, `mean` is from the reference."""
        theirs = self.deviations[species] / math.sqrt(self.reference_paths)
        return (mean - self.means[species]) / math.hypot(standard_error, theirs)


def published() -> dict[str, Published]:
    """Each model that has a reference, by the stem of its file. Empty without the folder."""
    index = FOLDER / "reference.json"
    models = {}
    for entry in json.loads(index.read_text(encoding="utf-8"))["models"] if index.exists() else []:
        if reference := entry.get("reference"):
            path = FOLDER / entry["file"]
            models[path.stem] = Published(
                path.stem,
                path,
                reference["end_time"],
                {name: values["mean"] for name, values in reference["species"].items()},
                {name: values["sd"] for name, values in reference["species"].items()},
                reference["paths"],
                reference["events_in_one_path"],
            )
    return models
