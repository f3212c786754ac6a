"""The table reader: an ordinary file gives the clean file's values, or a message that names the place and the cause."""

import datetime
import gzip
import lzma

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mhe
from mhe.files import archives, series, text
from mhe.files.tables import Format, Header, read_table
from mhe.files.writing import output_folder, write_csv

CLEAN = "time,T,Q\n0,20.5,1000\n1,-21.25,1250.5\n2,22,0\n"
VALUES = [[20.5, 1000], [-21.25, 1250.5], [22, 0]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, time=True, times=(), text=(), **settings):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "log", columns, time=time, times=times, text=text, format=Format(**settings))

    return read


FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("T,", "T (°C),").encode("cp1252"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n", ",\n", "\n,,\n", "\n  \n")},
    **{repr(gap): CLEAN.replace(",", gap) for gap in ("\t", ";", "|", " ", "    ", ", ", " ; ", "\t  ")},
    **{f"decimal comma {gap!r}": GERMAN.replace(";", gap) for gap in ";\t "},
    "quoted decimal comma": 'time,T,Q\n0,"20,5",1000\n1,"-21,25","1250,5"\n2,22,0',
    "thousands commas": 'time,T,Q\n0,20.5,"1,000"\n1,-21.25,"1,250.5"\n2,22,0',
    "thousands points": GERMAN.replace("1000", "1.000").replace("1250", "1.250"),
    "thousands spaces": GERMAN.replace("1000", "1 000").replace("1250", "1\u202f250"),
    **{minus: CLEAN.replace("-21.25", minus) for minus in ("−21.25", "(21.25)", "21.25-", "-2.125D+01", "-２１.２５")},
    "sep line": "sep=;\n" + GERMAN,
    "title rows": "Run 7, bench B\nExported,2024-01-31\nInterval,1\n\n" + CLEAN,
    "more title rows than values": "".join(f"remark number {k}\n" for k in range(30)) + GERMAN,
    "units row": CLEAN.replace("Q\n", "Q\ns,°C,W\n"),
    "units row with gaps": CLEAN.replace("Q\n", "Q\n,°C,-\n"),
    "group row": ",Lab,Lab\n" + CLEAN,
    "case and spacing": CLEAN.replace("time,T,Q", " TIME , T , q "),
    "units in titles": CLEAN.replace("time,T,Q", "Time (s),T [K],Q (W)"),
    "spaced with units": CLEAN.replace("time,T,Q", "Time (s),T [K],Q (W)").replace(",", " "),
    "spaced with long titles": "Elapsed time  T  Q\n0 20.5 1000\n1 -21.25 1250.5\n2 22 0",
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "comments": "# made by hand, on Monday\n" + CLEAN.replace("\n2,", "\n#pump tripped\n2,"),
    "titles again": CLEAN.replace("\n2,", "\ntime,T,Q\n2,"),
    "totals": CLEAN + "Total,21.25,2250.5\n",
    "index column": ",time,T,Q\n0,0,20.5,1000\n1,1,-21.25,1250.5\n2,2,22,0",
    "remarks": 'time,T,Q,note\n0,20.5,1000,a; b\n1,-21.25,1250.5,"two\nlines; 3"\n2,22,0,c; d e f',
    "newest first": "time,T,Q\n2,22,0\n1,-21.25,1250.5\n0,20.5,1000\n",
    "a row twice": CLEAN + "2,22,0\n",
    "a row in halves": CLEAN.replace("2,22,0", "2,22,\n2,,0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_gives_the_clean_values(read, form):
    table = read(FORMS[form], ["T", "Q"])
    assert (table.t.tolist(), table.values.tolist()) == ([0, 1, 2], VALUES)


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, values, style, titled):
    path, (separator, mark) = tmp_path_factory.mktemp("table") / "log", style
    lines = [["a", "b", "c"]] * titled + [["0.5", repr(a), repr(b)] for a, b in values]
    path.write_text("\n".join(separator.join(line).replace(".", mark) for line in lines))
    assert_array_equal(read_table(path, [2, 3]).values, values)


REFUSED = [
    ("", "empty"),
    ("time,T,Q\n", "no rows"),
    (b"\x89PNG\0\0\1\2" * 9, "binary"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), "xls"),
    (b"PK\x03\x04" + bytes(99), "damaged"),
    (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    *(
        (CLEAN.replace("22", cell), "row 4, column 'T': expected a number")
        for cell in ("about 22", "<LOD", "2_2", "10³", "1e999", "22%", "1.2.3")
    ),
    (CLEAN.replace("20.5", "warm"), "row 2, column 'T'"),
    (CLEAN.replace("20.5", "20,5"), "row 2: expected 3 cells, got 4"),
    (CLEAN.replace("22,", '"22,5",'), "row 4, column 'T'.*decimal mark"),
    (CLEAN.replace("-21.25", '"-21.25'), "row 3: a quotation mark"),
    (CLEAN.replace("22,", ",").replace(",", " "), "row 4: expected 3 cells, got 2"),
    ("time\tT\tQ\n0\t1,234\t1\n", "row 2, column 'T'.*--decimal"),
    ("time;T;Q\n0;1.234;1\n", "row 2, column 'T'.*--decimal"),
    (CLEAN + "1.5,1,1\n3,1,1\n", "row 5, column 'time': time runs backwards, from 2 to 1.5"),
    (CLEAN + ",1,1\n", "row 5, column 'time': the row has no time"),
    (CLEAN.replace("T,Q", "T,T"), "'T' matches columns 2 and 3"),
    (CLEAN.replace("Q", "Q1"), "Did you mean 'Q1'"),
    (CLEAN[9:], "no titles.*position"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_read_for_certain_is_refused_by_place(read, content, message):
    with pytest.raises(mhe.InputError, match=message):
        read(content, ["T", "Q"])


def test_the_decimal_mark_may_show_only_in_a_later_block(read, monkeypatch):
    monkeypatch.setattr(series, "_BLOCK_CELLS", 2)
    assert read("a\tb\n1,234\t1\n5\t1\n0,5\t1\n")["a"].tolist() == [1.234, 5, 0.5]
    assert read("a\tb\n1,234\t1\n5\t1\n0.5\t1\n")["a"].tolist() == [1234, 5, 0.5]
    assert read("a\tb\n1,234\t1\n", decimal=".")["a"].tolist() == [1234]


def test_missing_values_are_counted_and_reported(read):
    table = read("t,a,b\n0,Bad,1\n1,#N/A,\n2,Frozen,-999\n3,4\n", missing=["frozen", -999])
    assert_array_equal(table.values, [[np.nan, 1], [np.nan] * 2, [np.nan] * 2, [4, np.nan]])
    assert table.missing == {"a": 3, "b": 3}
    assert "6 missing values (a: 3, b: 3)" in table.notes[-1]
    assert "row 5" in table.notes[0]


def test_an_empty_row_is_a_missing_value_only_in_a_lone_column(read):
    assert_array_equal(read("x\n2\n\n3\n\n")["x"], [2, np.nan, 3])
    table = read("x,y\n2,1\n\n3,1\n")
    assert len(table) == 2
    assert "row 3" in table.notes[0]


def test_a_lone_column_with_decimal_commas(read):
    assert read("x\n2,5\n4\n3,25\n").values.tolist() == [[2.5], [4], [3.25]]
    assert read("2,5\n3,25\n", decimal=",").values.tolist() == [[2.5], [3.25]]
    assert read("2,5\n3,25\n").values.tolist() == [[2, 5], [3, 25]]


def test_a_capital_t_is_the_time_only_if_it_behaves_so(read):
    assert read("T,x\n0,5\n1,5\n2,5\n").t.tolist() == [0, 1, 2]
    assert read("T,x\n21,5\n22,5\n21,5\n").titles == ("T", "x")


def test_positions_numeric_titles_and_text(read):
    assert read(CLEAN[9:], [3, "2"], time=1).values.tolist() == [row[::-1] for row in VALUES]
    assert read("time,101,102\n0,1,2\n", ["102"], header=1).values.tolist() == [[2]]
    assert read(",x\n0,5\n1,6\n", ["x"]).values.tolist() == [[5], [6]]
    table = read("stream,flow\nfeed,10\nTotal,\n", text=["Stream"])
    assert (table.text, table.titles, table.t) == ({"Stream": ["feed", "Total"]}, ("flow",), None)


def test_a_stated_encoding(read):
    content = "time,Расход\n0,1\n".encode("cp1251")
    assert read(content, ["расход"], encoding="cp1251").values.tolist() == [[1]]
    with pytest.raises(mhe.InputError, match="encoding"):
        read(content, ["Расход"])


@pytest.mark.parametrize(("rule", "expected"), [(None, 3), ("first", 1), ("mean", 2)])
def test_repeated_times_that_disagree(read, rule, expected):
    table = read("t,a\n0,0\n1,1\n1,3\n1,Bad\n2,0\n", repeated=rule)
    assert table["a"].tolist() == [0, expected, 0]
    assert "the time 1 is repeated with another value" in table.notes[1]


def test_a_clock_coarser_than_the_sampling_is_refused(read):
    with pytest.raises(mhe.InputError, match=r"column 'a'.*--repeated"):
        read("t,a\n" + "".join(f"{k // 3},{k}\n" for k in range(30)))


def stamped(stamps, separator=";"):
    return f"when{separator}a\n" + "".join(f"{stamp}{separator}{k}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,000", "%d-%b-%y %H:%M:%S", "%a, %d %B %Y %H:%M +0100", "%b %d, %Y %I:%M %p", "%H:%M:%S",
        "%Y%m%dT%H%M%S", "%Y-%m-%d %H:%M UTC",
    ],
)  # fmt: skip
@pytest.mark.parametrize("step", [1, -1])
def test_stamps_across_noon_midnight_and_a_leap_day(read, pattern, step):
    hours = [0, 1, 2, 8, 13, 14]
    stamps = [f"{datetime.datetime(2024, 2, 29, 11) + datetime.timedelta(hours=h):{pattern}}" for h in hours]
    table = read(stamped(stamps[::step]), time_unit="h")
    assert (table.t.tolist(), table.stamps, table["a"].tolist()) == (hours, stamps, list(range(6))[::step])


@pytest.mark.parametrize("separator", [",", " "])
def test_date_and_time_in_two_columns(read, separator):
    content = "Date,Time,a\n2024-01-31,23:59:00,1\n2024-02-01,00:01:00,2\n".replace(",", separator)
    assert read(content).t.tolist() == [0, 120]


def test_the_order_of_day_and_month_is_asked_for_only_where_it_matters(read):
    content = stamped(["01/02/2024 12:00", "02/02/2024 12:00"])
    with pytest.raises(mhe.InputError, match=r"row 3, column 'when'.*ambiguous.*--dates"):
        read(content)
    assert read(content, dates="day-first", time_unit="d").t.tolist() == [0, 1]
    assert read(content, dates="month-first", time_unit="d").t.tolist() == [0, 31]
    assert read(stamped(["01/02/2024 12:00", "01/02/2024 12:01"])).t.tolist() == [0, 60]
    with pytest.raises(mhe.InputError, match="year-first"):
        read(stamped(["24-03-04 12:00", "24-03-05 12:00"]))
    with pytest.raises(mhe.InputError, match="row 3, column 'when': expected a time stamp"):
        read(stamped(["13/02/2024", "02/14/2024"]))


def test_patterns_and_serial_dates(read):
    assert read(stamped(["202401312359", "202402010001"]), time=1, dates="%Y%m%d%H%M").t.tolist() == [0, 120]
    assert read(stamped([45355.5, 45355.5 + 1 / 1440]), time=1, dates="serial").t.tolist() == [0, 60]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("minutes", [30, 60])
@pytest.mark.parametrize("day", [(3, 30), (10, 26)])
def test_clock_changes(read, day, minutes, step):
    from zoneinfo import ZoneInfo

    start = datetime.datetime(2024, *day, 22, tzinfo=datetime.UTC)
    elapsed = list(range(0, 361, minutes))
    local = [(start + datetime.timedelta(minutes=m)).astimezone(ZoneInfo("Europe/Brussels")) for m in elapsed][::step]
    for zone, settings in (("%z", {}), (" %Z", {}), ("", {"timezone": "Europe/Brussels"})):
        content = stamped(f"{moment:%Y-%m-%d %H:%M{zone}}" for moment in local)
        assert read(content, time_unit="min", **settings).t.tolist() == elapsed
    try:
        said = " ".join(read(content).notes)
    except mhe.InputError as error:
        said = str(error)
    assert "--timezone" in said


def test_a_stamp_that_the_clocks_skipped(read):
    with pytest.raises(mhe.InputError, match=r"row 3.*skipped"):
        read(stamped(["2024-03-31 01:30", "2024-03-31 02:30"]), timezone="Europe/Brussels")


def test_sample_times_share_the_rows_scale(read):
    content = "time,a,full,clock\n2024-01-31 23:00,,,\n2024-02-01 01:00,1,2024-01-31 23:30,23:30\n"
    table = read(content, ["a"], times=["full", "clock"], time_unit="h")
    for column in table.times.values():
        assert_array_equal(column, [np.nan, 0.5])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    sheet, start = book.create_sheet("Data"), datetime.datetime(2024, 1, 31)
    for row in (["Run 7"], [], [None, "Time", "T", "Q"], [None, None, "°C", "W"]):
        sheet.append(row)
    for k, row in enumerate([[20.5, 1000], ["-21,25", 1250.5], [22, 0], ["#N/A", None]]):
        sheet.append([None, start + datetime.timedelta(seconds=k / 2), *row])
    book.save(tmp_path / "log.XLSX")
    table = read_table(tmp_path / "log.XLSX")
    assert_array_equal(table.values, [*VALUES, [np.nan] * 2])
    assert (table.t.tolist(), table.rows.tolist()) == ([0, 0.5, 1, 1.5], [5, 6, 7, 8])
    with pytest.raises(mhe.InputError, match="Did you mean 'Data'"):
        Header(tmp_path / "log.XLSX", Format(sheet="Dat"))


@pytest.mark.parametrize(
    ("module", "limit"), [(text, "MOST_ROWS"), (series, "MOST_CELLS"), (archives, "MOST_BYTES"), (text, "LONGEST_LINE")]
)
def test_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 300)
    with pytest.raises(mhe.InputError, match="limit"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 400 + b"1," * 400))


@pytest.mark.parametrize(
    "settings",
    [
        {"decimal": ";"},
        {"separator": "ab"},
        {"encoding": "hex"},
        {"timezone": "Mars"},
        {"dates": "dmy"},
        {"header": -1},
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(mhe.InputError, match=next(iter(settings))):
        Format(**settings)


def test_a_historians_export_loads_as_it_is(measured):
    table = read_table(measured("wwtp/201301.txt.gz"))
    assert table.values.shape == (8640, 48)
    assert sum(table.missing.values()) == 156_934
    assert_allclose(np.diff(table.t), 300)


def test_written_text_stays_text_and_inputs_are_safe(tmp_path):
    path = write_csv(tmp_path / "a.csv", ["=1+1", "b"], [[-0.1, "@x"], [np.nan, 'say "a,b"']])
    assert path.read_text().splitlines() == ["'=1+1,b", "-0.1,'@x", ',"say ""a,b"""']
    with pytest.raises(mhe.InputError, match="overwritten"):
        output_folder(tmp_path, ["a.csv"], [path])


def test_a_title_is_not_matched_with_itself_doubled(read):
    with pytest.raises(mhe.InputError, match="unknown name 'TT'"):
        read("time,T\n0,1\n1,2\n", ["TT"])
