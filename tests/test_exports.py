"""A plant's exports in every layout give the values that were written, or an error that names the cause."""

import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import mhe
from mhe.files import archives
from mhe.files.config import Config
from mhe.files.tables import Format, read_table

NAN = np.nan
START = pd.Timestamp("2024-05-14 08:00")
# One run on three clocks: each variable's seconds and values.
RUN = {
    "T1": ([0, 1, 2, 3, 4], [20.5, 21.5, 22.5, 23.5, 24.5]),
    "T2": ([0, 2, 4], [30.25, 32.25, 34.25]),
    "Q1": ([0, 3], [10.0, 60.0]),
}
Y = [[20.5, 30.25], [21.5, NAN], [22.5, 32.25], [23.5, NAN], [24.5, 34.25]]
LAB = """
model = "tclab"
dt = 1
inputs = { Q2 = 0 }
states = { "*" = { x0 = 20, sd0 = 1 } }
outputs = { "*" = { sd = 0.15 } }
"""


def stamp(seconds):
    return str(START + pd.Timedelta(seconds=seconds))


def epoch(seconds):
    return f"{1715673600000 + 1000 * seconds}"


def alone(name, spell=stamp, title="time"):
    return f"{title},{name}\n" + "".join(f"{spell(t)},{value}\n" for t, value in zip(*RUN[name], strict=True))


def long(titles="Tag,Timestamp,Value", row="{name},{time},{value}", spell=stamp, order=list):
    rows = order([(t, name, value) for name, own in RUN.items() for t, value in zip(*own, strict=True)])
    return titles + "\n" + "".join(row.format(name=n, time=spell(t), value=v) + "\n" for t, n, v in rows)


def paired(titles, pair="{time},{value}"):
    def cells(t, values, k):
        return pair.format(time=stamp(t[k]), value=values[k]) if k < len(t) else "," * pair.count(",")

    rows = [[titles.format(name) for name in RUN], *([cells(*own, k) for own in RUN.values()] for k in range(5))]
    return "".join(",".join(row) + "\n" for row in rows)


def zipped(files, **options):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", options.get("method", zipfile.ZIP_DEFLATED)) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def matlab(variables, **options):
    savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def matlab_73(variables):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as root:
        for name, values in variables.items():
            root.create_dataset(name, data=np.array([values], dtype=float)).attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


WIDE = pd.DataFrame({name: pd.Series(values, index=t) for name, (t, values) in RUN.items()}).sort_index()
DATED = WIDE.set_axis(START + pd.to_timedelta(WIDE.index, unit="s"))
VECTORS = {key: part for name, own in RUN.items() for key, part in zip((f"{name}_time", name), own, strict=True)}
SEPARATE = {f"{name}.csv": alone(name) for name in RUN}
FORMS = {
    "a file for each": SEPARATE,
    "a file for each, in an archive": zipped({f"run/{n}": text for n, text in SEPARATE.items()} | {"notes.pdf": "x"}),
    "files that follow one another": {"b": DATED[2:].to_csv(), "a": DATED[:3].to_csv()},
    "zones that differ": {
        "a": alone("T1", lambda t: f"{stamp(t)}Z"),
        "b": alone("T2", lambda t: f"{stamp(t + 7200)}+02:00"),
        "c": alone("Q1", epoch),
    },
    "a row for each value": long(),
    "a row for each value, by time": long(order=sorted),
    "a row for each value, newest first": long(order=lambda rows: sorted(rows)[::-1]),
    "a row for each value, in no order": long(order=lambda rows: rows[::2] + rows[1::2]),
    "a row for each value, with more": long("ts,unit,_field,_value,Quality", "{time},x,{name},{value},192", epoch),
    "a row for each value, beside text": long() + f"Mode,{stamp(1)},Auto\nT2,{stamp(3)},Bad\n",
    "a row for each value, one of them bad": long("Tag,Time,Value,Status", "{name},{time},{value},Good")
    + f"T2,{stamp(1)},0,Uncertain\n",
    "a named time for each": paired("{0} Time,{0}"),
    "a named time for each, in lower case": paired("{0} Time,{0}").lower(),
    "a time after each": paired("{0},{0} Timestamp", "{value},{time}"),
    "the same title for each time": paired("Time,{0}"),
    "a time and a quality for each": paired("{0}.Time,{0}.Value,{0}.Quality", "{time},{value},Good"),
    "epoch milliseconds": WIDE.rename(index=epoch).rename_axis("timestamp").to_csv(),
    "Parquet": DATED.to_parquet(),
    "Parquet in single precision": WIDE.astype("float32").rename_axis("time").reset_index().to_parquet(),
    "Parquet with a zone": DATED.tz_localize("Europe/Brussels").to_parquet(),
    "Parquet with a row for each value": pd.read_csv(io.StringIO(long()), parse_dates=["Timestamp"]).to_parquet(),
    "MATLAB": matlab({"t": WIDE.index.to_numpy(), **{n: WIDE[n].to_numpy() for n in RUN}}, do_compression=True),
    "MATLAB structures": matlab({name: {"time": t, "values": values} for name, (t, values) in RUN.items()}),
    "MATLAB with a time for each": matlab(VECTORS),
    "MATLAB 7.3": matlab_73(VECTORS),
}


@pytest.fixture
def write(tmp_path):
    def write(files):
        files = files if isinstance(files, dict) else {"log": files}
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return [tmp_path / name for name in files]

    return write


@pytest.fixture
def read(write, tmp_path):
    return lambda files, more="", **settings: Config(LAB + more, tmp_path / "lab.toml").read_log(
        write(files), Format(**settings)
    )


def said(result):
    return " ".join(result.notes)


def assert_is_the_run(log):
    assert_allclose(log.t, range(5), atol=1e-6)
    assert_array_equal(log.y, Y)
    assert_array_equal(log.u[:, 0], [10, 10, 10, 60, 60])


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_run(read, form):
    assert_is_the_run(read(FORMS[form]))


def test_a_file_has_its_own_unit_zero_and_error_of_the_clock(read):
    files = SEPARATE | {
        "T2.csv": alone("T2", lambda t: t * 1000 + 60_000),
        "Q1.csv": alone("Q1", lambda t: stamp(t - 9)),
    }
    with pytest.raises(mhe.InputError, match=r"T2\.csv gives elapsed times.*--zero"):
        read(files)
    own = 'files.T2 = { elapsed = "ms", zero = "2024-05-14 07:59" }\nfiles."Q*".shift = 9'
    assert_is_the_run(read(files, own))


def test_a_title_in_two_files_must_be_told_apart(read):
    files = SEPARATE | {"spare.csv": alone("T1").replace(".5", ".75")}
    with pytest.raises(mhe.InputError, match=r"'T1' is both in .* with different values"):
        read(files)
    assert_is_the_run(read(files, 'columns.T1 = "T1.csv:T1"'))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (SEPARATE | {"T2.csv": alone("T2", lambda t: stamp(t + 86400))}, "not of one run"),
        (SEPARATE | {"T2.csv": alone("T2", lambda t: f"{stamp(t)}Z")}, "no zone.*--timezone"),
        (SEPARATE | {"T2.csv": "T2\n30\n31\n"}, "T2.csv: files are joined by time"),
        (long().replace("T2", "T-2"), "tag.*'T2'"),
        (long("Tag,Time,Value,Unit", "{name},{time},{value},K") + f"T2,{stamp(5)},3,°C\n", "'T2' is in 'K' in some"),
        (long().replace("60.0", "<5"), "row 11.*an input needs a number"),
        (zipped({"a.pdf": "x"}), "holds no table"),
        (zipped(SEPARATE)[:-30], "damaged zip"),
        (zipped(SEPARATE, method=zipfile.ZIP_LZMA), "unpack it first"),
        (FORMS["Parquet"][:-20], "damaged Parquet"),
        (FORMS["MATLAB"][:-20], "damaged MATLAB"),
        (matlab({"gain": 2.0}), "no vector"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_joined_or_read_is_refused(read, files, message):
    with pytest.raises(mhe.InputError, match=message):
        read(files)


@pytest.mark.parametrize(
    "pack",
    [
        lambda zeros: zipped({"a.csv": "t,T1\n" + "0,0\n" * len(zeros)}),
        lambda zeros: matlab({"t": zeros}, do_compression=True),
        lambda zeros: pd.DataFrame({"t": zeros}).to_parquet(),
    ],
    ids=["zip", "MATLAB", "Parquet"],
)
def test_the_size_limit_holds_once_unpacked(read, monkeypatch, pack):
    monkeypatch.setattr(archives, "MOST_BYTES", 20_000)
    with pytest.raises(mhe.InputError, match="unpacks to more than the limit"):
        read(pack(np.zeros(10_000)))


def test_a_path_goes_on_inside_an_archive(write, tmp_path):
    (path,) = write({"runs.zip": zipped({"A/log.csv": alone("T2"), "B/log.csv": alone("T1")})})
    assert_array_equal(read_table(path / "B")["T1"], RUN["T1"][1])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("title", "good", "bad", "settings"),
    [
        ("T Quality", "Good", "Bad", {}),
        ("T_status", "OK", "Sensor failure", {}),
        ("Quality", "192", "24", {}),
        ("T.StatusCode", "0x00000000", "0x80310000", {}),
        ("T valid", "1", "0", {}),
        ("T questionable", "False", "True", {}),
        ("T flag", "A", "E", {"good": ["A"]}),
        ("T Güte", "7", "3", {"quality": "Güte", "good": [7]}),
    ],
)
def test_a_value_of_bad_quality_is_left_out(write, title, good, bad, settings):
    paths = write(f"t,T,{title},P\n0,21.5,{good},5\n1,0,{bad},6\n2,21.7,{good},7\nTotal,43.2,408,18\n")
    table = read_table(paths, ["T", "P"], format=Format(**settings))
    assert_array_equal(table.values, [[21.5, 5], [NAN, 6], [21.7, 7]])
    assert f"{title!r} marks as {bad!r}" in said(table)
    assert_array_equal(read_table(paths, ["T"], format=Format(quality="none"))["T"], [21.5, 0, 21.7])


def test_numbered_times_are_told_from_numbered_temperatures(write):
    assert_array_equal(read_table(write("t1,a,t2,b\n0,5,1,7\n2,6,3,8\n"), ["a", "b"], time="t1")["b"], [NAN, 7, NAN, 8])
    table = read_table(write("time,t1,t1 quality,t2,b\n0,5,Good,9,1\n1,6,Bad,7,2\n2,7,Good,8,3\n"), ["t1", "b"])
    assert_array_equal(table.values, [[5, 1], [NAN, 2], [7, 3]])


def test_titles_that_differ_only_in_case_keep_their_own_time_and_quality(write):
    table = read_table(write("P,p,P time,p time,P quality,p quality\n1,2,0,1,Bad,Good\n3,4,2,3,Good,Bad\n"), ["P", "p"])
    assert_array_equal(table.values, [[NAN, NAN], [NAN, 2], [3, NAN], [NAN, NAN]])


def test_a_quality_that_is_not_understood_drops_nothing(write):
    table = read_table(write("t,T,T flag\n0,21.5,0\n1,21.6,4\n"), ["T"])
    assert_array_equal(table["T"], [21.5, 21.6])
    assert "--good" in said(table)
    assert_array_equal(read_table(write("t,T,Status\n0,21.5,Running\n1,21.6,Shutdown\n"), ["T"])["T"], [21.5, 21.6])


def test_a_limit_is_never_taken_for_a_value(write):
    table = read_table(write("t;c\n0;0,5\n1;<0,01\n2;> 20\n3;≤ 1\n4;\n"))
    assert_array_equal(table["c"], [0.5, NAN, NAN, NAN, NAN])
    assert_array_equal(table.beyond[:, 0], [0, -1, 1, -1, 0])
    assert_array_equal(table.limit[:, 0], [NAN, 0.01, 20, 1, NAN])


@pytest.mark.parametrize("rows", ["0;0.5;;1.25\n1;0.75;;1.5\n2;1;;2\n", "0;0.5;1.25\n1;0.75;;1.5\n2;1;2\n"])
def test_a_stray_empty_cell_moves_no_value(write, rows):
    table = read_table(write("t;c;p\n" + rows))
    assert_array_equal(table.values, [[0.5, 1.25], [0.75, 1.5], [1, 2]])
    assert "empty" in said(table)


def test_a_file_that_breaks_off_anywhere_gives_no_wrong_value(write):
    values = np.column_stack([20.125 + np.arange(14), -300.25 - np.arange(14)])
    text = "time,T,P\n" + "".join(f"{stamp(k)},{a},{b}\n" for k, (a, b) in enumerate(values))
    for end in range(text.rindex("\n", 0, -1) + 2, len(text) - 1):
        table = read_table(write(text[:end]))
        assert_array_equal(table.t, range(len(table)))
        assert_array_equal(table.values[:13], values[:13])
        assert ((table.values[13:] == values[13]) | np.isnan(table.values[13:])).all(), text[end - 9 : end]
        assert "cut off" in said(table)
    assert not read_table(write(text[:-1])).notes


@pytest.mark.parametrize(("start", "end"), [(1, 3), ("2024-05-14 08:00:01", "2024-05-14T08:00:03"), ("08:00:01", "3")])
def test_a_range_of_time_keeps_the_input_that_was_set_before_it(read, start, end):
    log = read(SEPARATE, start=start, end=end)
    assert_array_equal(log.t, [1, 2, 3])
    assert_array_equal(log.y, Y[1:4])
    assert_array_equal(log.u[:, 0], [10, 10, 60])


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"start": 9}, "no row lies between"), ({"start": 3, "end": 1}, "lies after"), ({"end": "noon"}, "end: expected")],
)
def test_an_empty_or_misspelt_range_is_refused(read, settings, message):
    with pytest.raises(mhe.InputError, match=message):
        read(SEPARATE, **settings)


def test_resampling_takes_the_nearest_reading_and_the_mean_input(read):
    log = read(SEPARATE, resample=2)
    assert_array_equal(log.y, Y[::2])
    assert_array_equal(log.u[:, 0], [10, 35, 60])


@settings(max_examples=15)
@given(st.lists(st.sets(st.integers(1, 40), min_size=1), min_size=3, max_size=3))
def test_any_clocks_join_as_pandas_joins_them(tmp_path_factory, clocks):
    folder, series = tmp_path_factory.mktemp("run"), {}
    for i, (name, own) in enumerate(zip(RUN, clocks, strict=True)):
        t = sorted({0, 41, *own})
        series[name] = pd.Series(100.5 * i + np.array(t), index=pd.Index(t, name="time"), name=name)
        series[name].rename(index=stamp).to_csv(folder / name)
    log = Config(LAB, folder / "lab.toml").read_log([folder / name for name in RUN])
    joined = pd.DataFrame(series).sort_index()
    assert_array_equal(log.t, joined.index)
    assert_array_equal(log.y, joined[["T1", "T2"]])
    assert_array_equal(log.u[:, 0], joined["Q1"].ffill())


def test_a_fermenters_three_files_load_as_they_are(measured):
    paths = [measured(f"yeast/F5/{name}") for name in ("CO2.dat", "offline.csv", "online.CSV")]
    table = read_table(paths, ["Concentration", "Pressure", "cX", "TEMP"])
    gas = pd.read_csv(paths[0], sep=";", skiprows=2, header=None, usecols=[0, 2, 4]).dropna()
    assays = pd.read_csv(paths[1], sep=";").dropna(subset="cX")
    stamps = pd.to_datetime(table.stamps).to_numpy()
    for title, times, values in (("Pressure [Bar]", gas[0], gas[4]), ("cX", assays["ts"], assays["cX"])):
        known = ~np.isnan(table[title])
        assert_array_equal(stamps[known], pd.to_datetime(times, dayfirst=True))
        assert_allclose(table[title][known], values)
