"""Tables of data, as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from vecssa.verbs.observations import read_data

DECAY = vs.Model({"X": 60, "Y": 0}, [vs.Reaction("X -> Y", rate="k")], {"k": 1.0})
DATA = xr.Dataset({"X": ("time", [38, 21])}, {"time": [1.0, 2.0]})
PRIORS = {"k": stats.expon(scale=0.4)}

CLEAN = "time,X,Y\n0.5,1234,\n1.5,800,434\n"
FILES = {
    "clean": CLEAN.encode(),
    "windows": b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "continental": b"sep=;\nTime;x;y\n0,5;1.234;\n1,5;800;434\n",
    "title and gaps": b"Counts over time, day 3\n\n,,\nTIME (min), X , Y [cells],\n\n0.5,1234,NA,\n,,,\n1.5,800,434,\n",
    "remarks": b"time,X,Y,Remarks\n0.5,1234,,checked\n1.5,800,434,\n",
    "quoted": b'"","t","X","Y"\n"1","0.5","1,234","n/a"\n"2","1.5","800","434"\n',
    "aligned and unsorted": b"# time   Y    X\n  1.5  434  800\n  0.5   -  1234\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_csv_as_people_save_it_reads_like_a_clean_one(name, tmp_path):
    (tmp_path / "data.CSV").write_bytes(FILES[name])
    times, observed = read_data(tmp_path / "data.CSV", DECAY)
    np.testing.assert_equal((times, observed), ([0.5, 1.5], {"X": [1234, 800], "Y": [np.nan, 434]}))


def test_a_dataset_a_frame_and_a_file_give_the_same_posterior(tmp_path):
    frame = pd.DataFrame({"time": [1, 1.5, 2], "X": pd.array([38, None, 21], "Int64")})
    frame.to_csv(tmp_path / "data.csv")
    path = vs.simulate(DECAY, [1, 2], species="X", seed=1).assign(X=(("path", "time"), [[38, 21]]))
    first, *others = (
        vs.infer(DECAY, data, priors=PRIORS, tolerances=5, samples=50, seed=9)
        for data in (DATA, frame, frame.set_index("time"), tmp_path / "data.csv", path)
    )
    for other in others:
        xr.testing.assert_identical(first, other)


@pytest.mark.parametrize(
    "data, message",
    [
        ("day,X\n1,2\n", "no header with a column called time"),
        ("time,Z\n1,2\n", "no species or observable"),
        ("time,X\n1,many\n2,5\n", "line 2 under 'X', has 'many'"),
        ("time,X\n1,many\n", "must be numbers"),
        ("time,X\n#N/A,5\n2,5\n", "time that is missing"),
        ("time,X\n1,5,20\n", "separate the columns with semicolons"),
        ("time;X\n1;1.234\n", "could mean 1234 or 1.234"),
        ("time;X\n0.5;2\n1,5;3\n", "mixes decimal"),
        ("time,X\n1,2\n1,3\n", "time 1 twice"),
        ("time,X,x\n1,2,3\n", "two columns"),
        ("time,X\n-1,2\n", "negative"),
        ("time,X\n1,-999\n", "negative count"),
        ("time,X\n1,\n", "no values"),
        ("nowhere.csv", "Cannot open"),
        ({"time": [1, 2], "X": [3]}, "1 values of X for 2 times"),
        (vs.simulate(DECAY, [1], paths=2, seed=1), r"isel\(path=0\)"),
        ([1, 2], "must be a Dataset"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_data_that_cannot_be_read_name_the_cause(data, message):
    with pytest.raises(vs.ModelError, match=message):
        read_data(data, DECAY)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text('0123456789,.;\t\n "-eXY#', max_size=40), st.sampled_from(["time,X\n", "t;Y\n", "\n"]))
def test_any_text_gives_data_or_a_model_error(body, header):
    try:
        times, observed = read_data(header + body, DECAY)
    except vs.ModelError:
        return
    assert (np.diff(times) > 0).all() and all(values.shape == times.shape for values in observed.values())
