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
from benchmarks.published import SHARED
from vecssa.formats.headings import Headings
from vecssa.formats.table import read_table
from vecssa.verbs import observations

DECAY = vs.Model({"X": 60, "Y": 0}, [vs.Reaction("X -> Y", rate="k")], {"k": 1.0})
DATA = xr.Dataset({"X": ("time", [38, 21])}, {"time": [1.0, 2.0]})
PRIORS = {"k": stats.expon(scale=0.4)}


def read_data(data, model):
    found = observations.read_data(data, model)
    return found.times, found.values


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
    "code page": "time (\xb5s);X;Y;note\n0,5;1\xa0234;\u2013;caf\xe9\n1,5;800;434;\n".encode("cp1252"),
    "aligned and unsorted": b"# time   Y    X\n  1.5  434  800\n  0.5   -  1234\n",
}


@pytest.mark.parametrize("mark", [",", ";", "\t", "|"])
@pytest.mark.parametrize("clock", ["Week ending", "Date of onset", "report_date", "Day of report"])
def test_spaces_in_headings_do_not_divide_a_table_that_has_another_mark(clock, mark, tmp_path):
    rows = [
        [clock, "New cases", "Health district"],
        ["15/03/2026", "5", "North"],
        ["22/03/2026", "8", "North"],
    ]
    (path := tmp_path / "cases.csv").write_text("\n".join(map(mark.join, rows)))
    if clock == "Day of report":
        with pytest.raises(vs.ModelError, match="Name the column of times in time="):
            read_table(path, Headings(("New cases",)))
    table = read_table(path, Headings(("New cases",), clock if clock == "Day of report" else None))
    assert list(table.columns) == rows[0] and table["New cases"].tolist() == [5, 8]


@pytest.mark.parametrize("name", FILES)
def test_a_csv_as_people_save_it_reads_like_a_clean_one(name, tmp_path):
    (tmp_path / "data.CSV").write_bytes(FILES[name])
    times, observed = read_data(tmp_path / "data.CSV", DECAY)
    np.testing.assert_equal((times, observed), ([0.5, 1.5], {"X": [1234, 800], "Y": [np.nan, 434]}))


FRAME = pd.DataFrame({"time": [2, 4], "X": [17, 46]})


@pytest.mark.parametrize(
    "data",
    [
        "time,X\n# time, in days\n2,17\n4,46\n",
        "Time course of X\nDay 1, plate 2\n# time\tX\n2\t17\n4\t46\n",
        "time,X\nday,cells\n2,17\n4,46\n",
        "notes,time,X\nok,2,17\nnotes,time,X\nok,4,46\n",
        '"time" "X"\n"1" 2 17\n"2" 4 46\n',
        '"time","X"\n"a",2,17\n"b",4,46\n',
        FRAME.to_string(),
        *(f"{clock},X\n2,17\n4,46\n" for clock in ("day", "Year", "weeks", "time.point", "Elapsed time (h)")),
        "time,X,remarks\n2,17,\n4,46,\n",
        "date,time,X\n01.03.2020,2,17\n03.03.2020,4,46\n",
        'time,X,remarks\n2,17,"first\n# second"\n4,46,ok\n',
        'time,X,remarks\n2,17,"open\n4,46,"\n',
        FRAME.set_index("time", drop=False),
        FRAME.assign(run=1).set_index(["run", "time"]),
        FRAME.rename_axis("day"),
        FRAME.set_index("time")["X"],
        FRAME.astype(str),
        FRAME.assign(date=pd.to_datetime(["2020-03-01", None]), remarks=None),
        FRAME.to_records(index=False),
        {"day": range(2, 5, 2), "X": (17, "46"), "note": "run 3"},
        xr.DataArray([17, 46], {"day": [2, 4]}, name="X"),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_a_table_as_common_tools_write_it_is_read(data):
    np.testing.assert_equal(read_data(data, DECAY), ([2, 4], {"X": [17, 46]}))


def with_x(values):
    return {"time": [2, 4, 6], "X": values, "Y": [6, 24, 60]}


@pytest.mark.parametrize(
    "data",
    [
        "time  X   Y\n2     17  6\n4         24\n6     69  60\n",
        "time  X (cells)   Y\n   2         17   6\n   4             24\n   6         69  60\n",
        "time X Y\n2 17 6\n4  24\n6 69 60\n",
        "X time Y\n17 2 6\n 4 24\n69 6 60\n",
        "time Y X\n2 6 17\n4 24\n6 60 69\n",
        "time\tX\tY\n2\t17\t6\n4\t\t24\n6\t69\t60\n",
        with_x(np.ma.masked_equal([17, 999, 69], 999)),
        with_x([17, np.ma.masked, 69]),
        with_x([17, pd.NA, 69]),
        np.genfromtxt(
            ["time,X,Y", "2,17,6", "4,,24", "6,69,60"], int, delimiter=",", names=True, usemask=True
        ),
        xr.Dataset(
            {"X": ("time", [17, 999, 69], {"_FillValue": 999}), "Y": ("time", [6, 24, 60])},
            {"time": [2, 4, 6]},
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_a_missing_value_stays_missing(data):
    np.testing.assert_equal(read_data(data, DECAY), ([2, 4, 6], {"X": [17, np.nan, 69], "Y": [6, 24, 60]}))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*[st.none() | st.integers(0, 10**7)] * 2), min_size=1, max_size=4),
    st.sampled_from([",", ";", "\t", "|", " ", "aligned"]),
)
def test_what_pandas_writes_is_read_back(rows, layout):
    frame = pd.DataFrame([(3, 5), *rows], columns=["X", "Y"], dtype=float).rename_axis("time").reset_index()
    text = frame.to_string(na_rep="") if layout == "aligned" else frame.to_csv(sep=layout, index=False)
    seen = frame.dropna(subset=["X", "Y"], how="all").to_dict("list")
    np.testing.assert_equal(read_data(text, DECAY), (seen.pop("time"), seen))


def test_a_table_keeps_labels_dates_and_repeated_times():
    table = read_table("date;plate;X\n2020-03-01;a;1,5\n2020-03-01;b;\n", Headings(("X",)))
    assert table["date"].tolist() == ["2020-03-01"] * 2 and table["plate"].tolist() == ["a", "b"]
    np.testing.assert_equal(table["X"].to_numpy(), [1.5, np.nan])


@pytest.mark.parametrize("name", ["eyam", "lv_noise10", "stl1_smfish"])
def test_published_data_read_as_a_table(name):
    path = SHARED / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip("the published data are not in ../shared")
    expected = pd.read_csv(path, dtype=float)
    pd.testing.assert_frame_equal(read_table(path, Headings()).reset_index(drop=True), expected)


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
        ("dose,X\n1,2\n", "no header with a column called time"),
        ("year,week,X\n1,2,3\n", "exactly one"),
        ("day,time,X\n1,8,3\n", "'day', no species"),
        ("day,X\nsoon,2\n", "line 2 under 'day'.*must be numbers"),
        ({"time": pd.to_timedelta(["3h"]), "X": [2]}, "must be numbers"),
        ({"time": [1], "X": [2j]}, "must be numbers"),
        ({"time": [1], "X": [np.inf]}, "finite"),
        ({"time": np.ma.masked_equal([1, 9], 9), "X": [2, 3]}, "time that is missing"),
        ("time,X,Z\n1,2,<5\n", "'Z', no species"),
        ("time,X\n1,5,20\n2,5,30\n", "line 2"),
        ('"time","X"\n"1","5","20"\n', "no heading"),
        ("time X\n1 17 6\n2 46 24\n", "no heading"),
        ("time  X  Y\n1  17000  6\n4    24\n", "line 3.*do not line up"),
        ('time,X,notes\n1,2,"a\n2,3,4 b"\n', "quote on line 2"),
        ('time,X,notes\n\n1,2,"a\nb"\n2,many,c\n', "line 5 under 'X'"),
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
