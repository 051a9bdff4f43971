"""The reader on files whose right reading is plain to see."""

import datetime as dt
import io
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook

from plantwide.data import DataError, read_data, rows, write_csv
from tests.support.needs import need_shared

NAN = np.nan
START = dt.datetime(2024, 3, 14, 13, 0, tzinfo=dt.UTC)
FLOW, TEMP = [1.5, -2.25, 3.0], [1234.5, 1235.0, 1236.75]


def table(header, row, times=None):
    """Three rows of the two tags, a minute apart."""
    times = times or [f"{START + dt.timedelta(minutes=k):%Y-%m-%d %H:%M:%S}" for k in range(3)]
    return header + "".join(row.format(t=t, a=a, b=b) for t, a, b in zip(times, FLOW, TEMP, strict=True))


WIDE = table("time,FC1,TI2\n", "{t},{a},{b}\n")
CLC = """run
A test
2
1
3-14-2024 13:00:00
60
3
==================================================
FC1~~~FC1.PV~~~Feed~~~t/h
"TI2~~~TI2.PV~~~Top, east~~~degC"
==================================================
3-14-2024 13:00:00,1.5,G
3-14-2024 13:01:00,-2.25,S
3-14-2024 13:02:00,3.0,G
==================================================
3-14-2024 13:00:00,1234.5,G
3-14-2024 13:01:00,1235,G
3-14-2024 13:02:00,1236.75,G
==================================================
"""
SAME = {
    "plain": WIDE,
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-le"),
    "latin-1": WIDE.replace("TI2", "TI2 [°C]").encode("latin-1"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table("time,FC1,TI2\n", '{t},"{a}","{b}"\n').replace(".", ","),
    "thousands": table("time;FC1;TI2\n", "{t};{a};{b:,}\n").translate(str.maketrans(",.", ".,")),
    "blanks": table("# time FC1 [t/h] TI2\n", " {t}   {a}  {b}\n"),
    "blanks and two headings": table("Date Time FC1 TI2\n", "{t} {a} {b}\n"),
    "pipes": WIDE.replace(",", " | ").replace("TI2\n", "TI2\n-----|---|---\n"),
    "titles and footer": "Export\nSite,North\nFrom,2024-03-14 13:00:00\nRows,3\n\n" + WIDE + "\nMean,0.75,1235\nEnd\n",
    "padded title": "Export,,\nSite,North,\n,,\n" + WIDE + ",,\n",
    "header rows": table("Tag,FC1,TI2\nDescription,Feed flow,Top temp\nUnits,t/h,degC\n", "{t},{a},{b}\n"),
    "time under the tags": table(",FC1,TI2\nTime,t/h,degC\n", "{t},{a},{b}\n"),
    "numbers in a header row": table("Time,FC1,TI2\nSpan,10,2000\n", "{t},{a},{b}\n"),
    "units on values": table("time,FC1,TI2\n", "{t},{a}%,{b} K\n"),
    "repeated header": table("", "time,FC1,TI2\n{t},{a},{b}\n"),
    "text column": table("time,Remark,FC1,TI2\n", '{t},"so, so\nand so",{a},{b}\n'),
    "date and clock": table("Date,Time,FC1,TI2\n", "{t},{a},{b}\n").replace(" ", ","),
    "compact date": table("Date,Time,FC1,TI2\n", "20240314,{t},{a},{b}\n", ["13:00", "13:01", "13:02"]),
    "calendar columns": table("Year,Month,Day,Hour,Minute,FC1,TI2\n", "2024,3,14,13,{t},{a},{b}\n", "012"),
    "newest first": "time,FC1,TI2\n" + "".join(WIDE.splitlines(True)[:0:-1]),
    "repeated row": WIDE + WIDE.splitlines()[2],
    "quality": table("time,FC1,Quality,TI2,Quality\n", "{t},{a},Good,{b},Good\n"),
    "quality by name": table("time,FC1,TI2,FC1_Q,TI2.status\n", "{t},{a},{b},192,192\n"),
    "two levels": table(",FC1,,TI2,\nTime,Value,Quality,Value,Quality\n", "{t},{a},192,{b},192\n"),
    "long": table("TagName,DateTime,Value,Quality\n", "FC1,{t},{a},Good\nTI2,{t},{b},Good\n"),
    "long, odd headings": table("Wann;Was;Wieviel;Wie\n", "{t};FC1;{a};192\n{t};TI2;{b};192\n"),
    "long, in blocks": table("a,b,c,d\n", "FC1,Feed,{t},{a}\n") + table("", "TI2,Top,{t},{b}\n"),
    "long, no header": table("", "FC1,{t},{a},Good\nTI2,{t},{b},Good\n"),
    "long, with an id": table("Id,Name,TS,Unit,Value\n", "7,FC1,{t},t/h,{a}\n8,TI2,{t},K,{b}\n"),
    "long, two qualities": table(
        "DateTime,TagName,Value,vValue,Quality,OPCQuality\n", "{t},FC1,{a},{a},0,192\n{t},TI2,{b},{b},0,192\n"
    ),
    "paired": table("Time,FC1,Time,TI2\n", "{t},{a},{t},{b}\n"),
    "paired by name": table("FC1 Time;FC1 ValueY;TI2 Time;TI2 ValueY\n", "{t};{a};{t};{b}\n"),
    "paired under tags": table("FC1,,TI2,\nTimestamp,Value,Timestamp,Value\n", "{t},{a},{t},{b}\n"),
    "paired, tag over time": table("FC1,,,TI2,\n", "{t},{a},,{t},{b}\n"),
    "clc": CLC,
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_of_one_table_reads_the_same(read, name):
    data = read(SAME[name])
    assert list(data.tags) == ["FC1", "TI2"]
    assert_array_equal(data.time, START.timestamp() + np.array([0, 60, 120]))
    assert_array_equal([data["FC1"], data["TI2"]], [FLOW, TEMP])


@pytest.mark.parametrize(
    "form",
    [
        *("%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M", "%d-%b-%y %H:%M:%S.%f"),
        *("%Y/%m/%d %H:%M:%S,000", "%b %d, %Y %I:%M %p", "%A, %d %B %Y %H:%M", "%Y%m%dT%H%M%S", "%Y%m%d%H%M%S"),
        *("%Y-%m-%dT%H:%M:%S.0000000Z", "%Y-%m-%d 14:%M:%S+01:00", "%Y-%m-%d 08:%M:%S -0500", "%Y-%m-%d 14:%M CET"),
        *("%a %b %d %H:%M:%S %Y", "%d%b%Y:%H:%M:%S", "%d.%m.%Y %H.%M.%S", "%Y-%m-%d_%H-%M-%S", "unix", "ms", "serial"),
    ],
)
def test_spellings_of_time(read, form):
    moments = [START + dt.timedelta(minutes=k) for k in range(3)]
    numbers = {"unix": (1, 0), "ms": (1000, 0), "serial": (1 / 86400, 25569)}.get(form)
    times = [f"{m.timestamp() * numbers[0] + numbers[1]:.8f}" if numbers else f"{m:{form}}" for m in moments]
    assert_array_equal(read(table("time;FC1;TI2\n", "{t};{a};{b}\n", times)).time, [m.timestamp() for m in moments])


def test_noon_midnight_and_clocks_without_dates(read):
    assert_array_equal(read("t,a\n11:59:00 PM,1\n12:00:00 AM,2\n12:01:30 AM,3\n").time, [86340, 86400, 86490])
    assert_array_equal(read("t,a\n0:58.5,1\n1:00.0,2\n").time, [58.5, 60])
    assert_array_equal(read("t,a\n23:59:00,1\n48:00:00,2\n").time, [86340, 172800])


def test_bad_readings_become_gaps_and_are_counted(read):
    data = read(
        "time,a,Quality,b,Quality\n0,Bad Input,Good,5,Good\n1,2,Bad,#N/A,Good\n2,,Good,-9999,Good\n"
        "3,I/O Timeout,Bad,1e38,Good\n4,7,Uncertain,inf,Good\n5,8,Good,6,Good\n"
    )
    assert_array_equal([data["a"], data["b"]], [[NAN] * 5 + [8], [5, *[NAN] * 4, 6]])
    causes = {"Bad Input": 1, "I/O Timeout": 1, "empty": 1, "quality Bad": 1, "quality Uncertain": 1}
    assert (data.tags["a"].gaps, data.tags["b"].gaps.total()) == (causes, 4)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [("Quality", 192, 0), ("Quality", 216, 64), ("StatusCode", 0, 2**31), ("a.fstatus", 1, 0), ("Status", 0, -246),
     ("Questionable", "False", "True"), ("x", "OK", "Bad"), ("Quality", "Good [0x00000000]", "Bad_NoCommunication")],
)  # fmt: skip
def test_quality_codes(read, heading, good, bad):
    data = read(f"time,a,{heading}\n0,1,{good}\n1,2,{bad}\n2,3,{good}\n")
    assert list(data.tags) == ["a"]
    assert_array_equal(data["a"], [1, NAN, 3])


def test_tags_that_only_look_like_something_else_stay_tags(read):
    data = read("time,T,Quality,Pump status,Q,Mode,Valve\n0,20,97.5,1,0,AUTO,On\n1,21,97.1,0,100,MAN,Off\n")
    assert {name: data[name][1] for name in data.tags} == {
        "T": 21,
        "Quality": 97.1,
        "Pump status": 0,
        "Q": 100,
        "Valve": 0,
    }
    data = read("time,level,mode\n" + "".join(f"{k},{k % 3},{'AUTO' if k < 9 else 'MAN'}\n" for k in range(20)))
    assert list(data.tags) == ["level"]


def test_files_without_header_or_time(read):
    data = read("1.5 7\n0.5 Bad Input\n2.5 9\n")
    assert (data.timed, list(data.time), list(data["c1"])) == (False, [0, 1, 2], [1.5, 0.5, 2.5])
    assert_array_equal(read("u,y\nComm Err,1\n#N/A,#N/A\n2,3\nTotal,4\n")["y"], [1, NAN, 3])
    assert_array_equal(read("u,y\n1,\n2,3\n3,4\n")["u"], [1, 2, 3])
    assert_array_equal(read("level\n1,5\n2,5\n")["level"], [1.5, 2.5])
    assert list(read("time,101,102\n0,1,2\n1,3,4\n").tags) == ["101", "102"]
    data = read("Time (min)\tFlow (m3/h)\th[1]\tLevel (east)\n0\t1\t2\t3\n1\t1\t2\t3\n")
    assert (data.time_unit, list(data.tags), data.tags["Flow"].unit) == (
        "min",
        ["Flow", "h[1]", "Level (east)"],
        "m3/h",
    )


def test_each_tag_keeps_its_own_times(read):
    stamped = "a,Time,b,Time\n1,0:00:00,7,0:00:00.5\n2,0:00:01,8,0:00:02\n3,0:00:02,,\n"
    for text in (
        stamped,
        "time,a,time,b\n0,1,0.5,7\n1,2,2,8\n2,3,,\n",
        "tag,time,value\na,0,1\nb,0.5,7\na,1,2\nb,2,8\na,2,3\n",
    ):
        data = read(text)
        assert_array_equal([data.time, data["a"], data["b"]], [[0, 0.5, 1, 2], [1, NAN, 2, 3], [NAN, 7, NAN, 8]])
        assert not data.tags["b"].gaps


def berlin(day, layout="{t},{k}\n"):
    """Six hours of wall-clock times from 22:00 UTC, ten minutes apart."""
    from zoneinfo import ZoneInfo

    moments = [dt.datetime(*day, 22, tzinfo=dt.UTC) + dt.timedelta(minutes=10 * k) for k in range(36)]
    lines = [
        layout.format(t=f"{m.astimezone(ZoneInfo('Europe/Berlin')):%F %T}", k=k * k) for k, m in enumerate(moments)
    ]
    return lines, [m.timestamp() for m in moments]


@pytest.mark.parametrize("day", [(2024, 3, 30), (2024, 10, 26)], ids=["spring", "autumn"])
@pytest.mark.parametrize("order", [list, reversed, lambda lines: sorted(lines, key=lambda line: line[:19])])
@pytest.mark.parametrize("layout", ["{t},{k}\n", "{t},A,{k}\n{t},B,{k}\n"], ids=["wide", "long"])
def test_clock_changes_need_a_zone_and_are_then_exact(read, day, order, layout):
    lines, times = berlin(day, layout)
    with pytest.raises(DataError, match=r"line \d+: .*clock change.*--timezone"):
        read("".join(order(lines)))
    data = read("".join(order(lines)), timezone="Europe/Berlin")
    assert_array_equal([data.time, data[next(iter(data.tags))]], [times, np.arange(36) ** 2])


REFUSED = {
    "day or month": ("t,a\n01/02/2024 10:00,1\n01/02/2024 11:00,2\n", "line 2: .*--dates dmy", {"dates": "mdy"}),
    "both orders": ("t,a\n13/02/2024 10:00,1\n02/14/2024 11:00,2\n", "line 3: .*different orders", None),
    "no such date": ("t,a\n2024-02-28 10:00,1\n2024-02-30 10:00,2\n2024-03-01 10:00,3\n", "line 3: '2024-02-30'", None),
    "no such hour": ("t,a\n2024-02-28 10:00,1\n2024-02-28 25:00,2\n2024-03-01 10:00,3\n", "line 3", None),
    "thousands": ('time,a\n0,"1,234"\n1,987\n', "line 2: .*1.234 or 1234.*--decimal", {"decimal": "point"}),
    "codes": ("time,a,Status\n0,1,0\n1,2,1\n", "--good", {"good": ["0"]}),
    "unknown words": ("time,a,Quality\n0,1,A\n1,2,Z\n", "--good", {"good": ["A"]}),
    "long, unnamed time": ("a,b,c\n" + "".join(f"P,{k},5\nQ,{k},7\n" for k in range(4)), "--time", {"time": "b"}),
    "zones": ("t,a\n2024-02-01T10:00Z,1\n2024-02-01T11:00,2\n", "line 3: .*--timezone", {"timezone": "UTC"}),
    "unknown zone": ("t,a\n2024-02-01 10:00 IST,1\n", "'IST'.*--timezone", {"timezone": "Asia/Kolkata"}),
    "coarse times": ("time,a\n" + "".join(f"{k // 3},{k}\n" for k in range(18)), "--repeated", {"repeated": "mean"}),
    "commas for both": ("time,a,b\n0,1,5,2,5\n1,1,6,2,6\n", "line 1: .*decimal mark", None),
    "one row too long": ("time,a\n0,1\n1,2\n2,3\n3,4,5\n4,6\n", "line 5: .*more cells", None),
    "hole between blanks": ("time a b\n0 1 2\n1 3\n2 4 5\n3 4 5\n", "line 3: .*too few", None),
    "second table": ("time,a,b\n0,1,2\n1,1,2\ntime,b,a\n2,2,1\n3,2,1\n", "line 4: other headings", {"header_line": 4}),
    "open quote": ('time,a,b\n0,1,2\n1,"1,2\n2,1,2\n3,1,2\n', "line 3: a quotation mark", None),
    "unknown times": ("time,a\nweek 1,1\nweek 2,2\n", "'week 1'.*--time none", {"time": "none"}),
    "empty": ("", "no rows", None),
    "binary": (bytes(range(256)) * 9, "neither text", None),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as xlsx", None),
    "damaged workbook": (b"PK\x03\x04" + bytes(99), "damaged", None),
    "endless line": ("1," * 600_000, "line 1: .*limit", None),
    "too wide": ("1," * 6000 + "\n", "limit of 5000", None),
    "clc cut short": (CLC[: CLC.rindex("3-14")], "3 samples.*has 2", None),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_open_or_wrong_is_refused_with_its_place_and_its_flag(read, name):
    content, message, settings = REFUSED[name]
    with pytest.raises(DataError, match=rf"data\.csv.*{message}"):
        read(content)
    if settings:
        assert read(content, **settings).tags


def test_a_decimal_mark_is_settled_by_the_rest_of_the_column(read):
    assert_array_equal(read("t;a\n0;1.234\n1;987,5\n")["a"], [1234, 987.5])
    assert_array_equal(read("t;a\n0;1.234\n1;987.5\n")["a"], [1.234, 987.5])
    assert_array_equal(read('t,a\n0,"1,234"\n1,"12,345,678"\n')["a"], [1234, 12345678])
    assert_array_equal(read("t,a\n0,(1.5)\n1,2.5-\n2,\u22123\n3,+4\n4,1.5D+02\n")["a"], [-1.5, -2.5, -3, 4, 150])


def test_a_last_line_that_was_cut_short_is_left_out(read):
    data = read("time,a,b\n0,11,2\n1,12,2\n2,13,2\n3,14,2\n4,1")
    assert (list(data["a"]), "line 6" in data.notes[0]) == ([11, 12, 13, 14], True)


def test_workbook(read):
    book = Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Run")
    for row in (["Title"], [], ["Time", "a", "b"]):
        sheet.append(row)
    for k, (a, b) in enumerate([(1.234, "#N/A"), (2, 5), ("2,5", None)]):
        sheet.append([dt.datetime(2024, 2, 1) + dt.timedelta(minutes=k), a, b])
    book.save(file := io.BytesIO())
    data = read(file.getvalue())
    assert data.time_text(data.time[1]) == "2024-02-01T00:01:00"
    assert_array_equal([data["a"], data["b"]], [[1.234, 2, 2.5], [NAN, 5, NAN]])
    book.copy_worksheet(sheet)
    book.save(file := io.BytesIO())
    with pytest.raises(DataError, match="--sheet"):
        read(file.getvalue())


@pytest.mark.parametrize("seed", range(12))
def test_random_tables_survive_any_dialect_and_any_block_size(read, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(rows, "_BLOCK_CHARACTERS", rng.choice([700, 1500, 10**6]))
    delimiter, quote = rng.choice(",;\t|"), rng.choice(["", '"'])
    mark = rng.choice(".,") if delimiter != "," or quote else "."
    values = np.array([[rng.gauss(0, 10 ** rng.randint(-8, 8)) for _ in range(3)] for _ in range(120)])
    values[np.random.default_rng(seed).random(values.shape) < 0.1] = NAN
    values[: rng.choice([0, 60]), 2] = NAN
    lines = [["Time", "a", "b", "c"]]
    for k, row in enumerate(values.tolist()):
        cells = [rng.choice(["", "Bad Input"]) if np.isnan(v) else repr(v).replace(".", mark) for v in row]
        lines.append([f"{START + dt.timedelta(seconds=7 * k):%d/%m/%Y %H:%M:%S}", *cells])
    text = rng.choice(["\n", "\r\n"]).join(delimiter.join(quote + cell + quote for cell in line) for line in lines)
    data = read(text.encode(rng.choice(["utf-8", "utf-16"])))
    write_csv(data, clean := io.BytesIO())
    for each in (data, read(clean.getvalue())):
        assert_array_equal(each.time, START.timestamp() + 7 * np.arange(120))
        assert_array_equal(np.column_stack([each[name] for name in "abc"]), values)


def test_damaged_files_are_read_or_refused_and_never_crash(read):
    rng, outcomes = random.Random(0), set()
    for _ in range(250):
        text = list(rng.choice([each for each in SAME.values() if isinstance(each, str)]))
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text))
            text[at : at + rng.choice([0, 1, 1, 20])] = rng.choice([*'",;\n\t :-./9xé\0', "\n\n", "1e999"])
        try:
            data = read("".join(text))
            write_csv(data, io.BytesIO())
            outcomes.add(bool((np.diff(data.time) > 0).all() and data.summary()["rows"]))
        except DataError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_the_command_prints_clean_csv_and_keeps_names_as_text(command, tmp_path):
    (tmp_path / "a.csv").write_text("Zeit;=1+1;b\n14.03.2024 10:00;1,5;Bad\n14.03.2024 10:01;2;3\n")
    result = command("data", "a.csv")
    assert result.stdout == "time,'=1+1,b\n2024-03-14T10:00:00,1.5,\n2024-03-14T10:01:00,2,3\n"
    assert "b: 1 gap: Bad (1)" in result.stderr
    assert command("data", "a.csv", "--elapsed").stdout.endswith("\n60,2,3\n")
    for flags, message in ((["--dates", "x"], "--dates"), (["--timezone", "Mars"], "Mars"), (["--time", "q"], "'q'")):
        result = command("data", "a.csv", *flags)
        assert (result.exit_code, message in result.stderr) == (2, True)
    assert command("data", "missing.csv").exit_code == 2


def test_real_logger_exports():
    folder = need_shared() / "data" / "loggers"
    troll = read_data(folder / "example_InSituInc_Aquatroll.csv")
    assert len(troll.time) == 1892  # the file's own Record Count
    assert_allclose(troll.time - troll.time[0], troll["Seconds"], atol=1)  # across the clock change of 30 March
    assert (troll["Temperature"][1], troll.tags["Actual Conductivity"].unit) == (9.188, "µS")
    ori = read_data(folder / "example_Ori_MLog_1.csv")
    assert (len(ori.time), ori["Resist"][0], ori.time_text(ori.time[0])) == (1570, 582694.3, "2013-05-08T11:50:00")
