"""The data sets of ../shared/data, each with its model and its checked log-likelihood."""

from pathlib import Path

import pandas as pd
from scipy import stats

import vecssa as vs

R = vs.Reaction
FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def eyam():
    """The model, the data, the keywords that describe them, and the log-likelihood."""
    reactions = [R("S + I -> 2 I", rate="beta"), R("I -> R", rate="gamma")]
    model = vs.Model({"S": 254, "I": 7, "R": 0}, reactions, {"beta": 0.019, "gamma": 3.204})
    return model, FOLDER / "eyam.csv", {"observe": {"S": "S", "I": "I"}}, -40.581933


def lotka_volterra():
    reactions = [
        R("prey -> 2 prey", rate="birth"),
        R("prey + predator -> 2 predator", rate="predation"),
        R("predator ->", rate="death"),
    ]
    model = vs.Model({"prey": 50, "predator": 100}, reactions, {"birth": 1, "predation": 0.005, "death": 0.6})
    keywords = {
        "observe": {name: f"normal({name}, 10)" for name in model.species},
        "initial": {name: stats.poisson(count) for name, count in model.species.items()},
    }
    return model, FOLDER / "lv_noise10.csv", keywords, -144.0


def stl1():
    reactions = [
        R("Off <-> On", rate=("k0 + k1 * exp(-((time - t0) / w)^2)", "koff")),
        R("On -> On + M", rate="km"),
        R("M ->", rate="g"),
    ]
    values = {"k0": 1.88e-4, "k1": 0.025, "t0": 593, "w": 313, "koff": 0.855, "km": 7.08, "g": 6.11e-3}
    cells = pd.read_csv(FOLDER / "stl1_smfish.csv").query("SALT == 0.2")
    keywords = {"observe": {"STL1": "M"}, "time": "TIMES", "snapshots": True, "start": -3600}
    return vs.Model({"Off": 1, "On": 0, "M": 0}, reactions, values), cells, keywords, -55_260.72
