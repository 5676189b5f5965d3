import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import meanfield as mf

HOURS = [0, 0.5, 1.25, 2, 3, 4.5, 6, 9, 30]
VALUES = [1200.5, 1100, -3.25, 980.125, 7, 8, 1e-3, 10, 11]
START = datetime.datetime(2026, 3, 12, 20, 0)


def table(header="time,signal", row="{t},{v}", time=str, value=str):
    rows = [
        row.format(t=time(t), v=value(v), i=i)
        for i, (t, v) in enumerate(zip(HOURS, VALUES, strict=True))
    ]
    return "\n".join([header, *rows]) + "\n"


def comma(number):
    return str(number).replace(".", ",")


def stamp(pattern):
    return lambda hours: (START + datetime.timedelta(hours=hours)).strftime(pattern)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return mf.read_table(tmp_path / "a.csv", **options)

    return read


SAME = {
    "plain": table(),
    "no header": table("")[1:],
    "utf-8 with a mark": table().encode("utf-8-sig"),
    "utf-16": table("time\tµ", "{t}\t{v}").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "a code page": table("Zeit,Zählrate").encode("cp1252"),
    "old Mac lines": table().replace("\n", "\r"),
    "semicolons and decimal commas": table("t;y", "{t};{v}", comma, comma),
    "quoted decimal commas": table("t,y", '"{t}","{v}"', comma, comma),
    "blanks and decimal commas": table("time (h)  y", "  {t}   {v}", comma, comma),
    "thousands": table("t\ty", "{t}\t{v}", value="{:,}".format),
    "a declared separator": "sep=|\n" + table("t|y", "{t}|{v}"),
    "titles": "Plate 3, over 2 days\n2026-03-12\n,\n" + table() + "\nTotal,12\n",
    "a row of units": table("time,y\nmin,counts", time=lambda t: 60 * t),
    "numbered channels": table("TimesH,1,2", "{t},{v},5"),
    "labels between": table("time,well,y", "{t},A{i},{v}"),
    "a data frame's index": table(",time,y", "{i},{t},{v}"),
    "empty rows and columns": table(",time,y,", "\n,{t},{v},"),
    "missing values": table() + "31,NA\n32,\n33,#DIV/0!\n",
    "a header again": table().replace("\n3,", "\ntime,signal\n3,"),
    "a true minus": table().replace("-3", "−3"),
    "falling times": "t,y\n" + "\n".join(table().splitlines()[:0:-1]),
    "days": table("Time (days),y", time=lambda t: t / 24),
    "minutes": table("time_min,y", time=lambda t: t * 60),
    "durations": table(time=lambda t: f"{int(t)}:{round(t % 1 * 60):02}:00"),
    "ISO timestamps": table(time=stamp("%Y-%m-%dT%H:%M:%SZ")),
    "day first": table(time=stamp("%d.%m.%Y %H:%M")),
    "month first": table(time=stamp("%m/%d/%Y %I:%M %p")),
    "date and clock apart": table("Date,Time (hr:min),y", time=stamp("%m/%d/%Y,%H:%M")),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_table_saved_in_many_ways(read, content):
    recording = read(content)
    np.testing.assert_allclose(recording.time, HOURS, atol=1e-12)
    assert recording.values.tolist() == VALUES


@pytest.mark.parametrize(
    "time",
    [float, lambda t: START + datetime.timedelta(hours=t), lambda t: datetime.timedelta(hours=t)],
)
def test_a_workbook_with_a_cover_sheet(tmp_path, time):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("data")
    for row in [
        ["Plate 3"],
        [],
        ["time", "A1", "B1"],
        *zip(map(time, HOURS), HOURS, VALUES, strict=True),
    ]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    recording = mf.read_table(tmp_path / "a.xlsx", column="b1")
    np.testing.assert_allclose([recording.time, recording.values], [HOURS, VALUES], atol=1e-9)
    with pytest.raises(mf.errors.InputError, match="did you mean data"):
        mf.read_table(tmp_path / "a.xlsx", sheet="Data1")


def test_a_header_wins_over_a_position_and_omissions_are_told(read):
    content = table("t,Frame,1,2", "{t},{i},{v},5") + "31,9,,5\n"
    assert (
        read(content, column=1).values.tolist() == VALUES == read(content, column=3).values.tolist()
    )
    assert read(content, column=1).notes == ["1 rows without a time or a value were left out."]


def test_replicates_are_averaged(read):
    recording = read(table() + table("", value=lambda v: v + 2)[1:])
    np.testing.assert_allclose([recording.time, recording.values], [HOURS, np.add(VALUES, 1)])
    assert recording.notes == ["Up to 2 values at one time were averaged."]


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=4, max_size=9),
    st.sampled_from([",.", ";,", "\t,", " ."]),
)
def test_any_numbers_come_back(tmp_path_factory, values, marks):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    lines = [
        f"{i + 0.5}@{value!r}".replace(".", marks[1]).replace("@", marks[0])
        for i, value in enumerate(values)
    ]
    path.write_text("\n".join(lines))
    assert mf.read_table(path).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("t\ty\n0\t1,200\n1\t1,300\n2\t1,100\n", "1,200 are ambiguous", {"decimal": "comma"}),
        ("t,y\n01/01/2026,1\n01/02/2026,2\n01/03/2026,4\n", "day_first", {"day_first": False}),
        ("date,y\n46000.5,1\n46000.6,2\n46000.7,4\n", "time_unit", {"time_unit": "d"}),
        (table("y,time", "{v},{t}"), "time_column", {"time_column": "time"}),
        (table("t,y", "{t},{v}", comma, comma), "cells where the table has 2", None),
        (table().replace("1100", "11OO"), "line 3 has '11OO'", None),
        (table().replace("\n3,", "\nx3,"), "line 6 has 'x3'", None),
        (table().replace("\n0,", "\nx0,"), "line 2 has 'x0'", None),
        ("", "no table", None),
        ("1\n2\n3\n", "no table", None),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx", None),
        (b"PK\x03\x04", "not an Excel workbook", None),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(read, content, message, remedy):
    with pytest.raises(mf.errors.InputError, match=message):
        read(content)
    if remedy:
        assert len(read(content, **remedy).time) >= 3


@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
@pytest.mark.parametrize("digits", ["{:.4f}", "{:.17g}", "{:.3e}"])
def test_a_long_table_is_read_in_bulk_to_the_last_bit(read, marks, digits):
    cells = [digits.format(v) for v in 1e3 * np.random.default_rng(0).normal(size=6000)]
    rows = [f"{i / 8}@{cell}" for i, cell in enumerate(cells)]
    rows[3000:3000] = ["", "# a remark", "time@y", "9999@NA"]
    text = "\n".join(["Plate µ", "time@y", *rows, "Total@7"])
    recording = read(text.replace(".", marks[1]).replace("@", marks[0]))
    assert recording.time.tolist() == [i / 8 for i in range(6000)]
    assert recording.values.tolist() == [float(cell) for cell in cells]


def test_many_timestamps_are_read_in_bulk_and_a_false_one_is_named(read):
    rows = [f"{START + datetime.timedelta(minutes=15 * i)},{i % 7}" for i in range(3000)]
    assert read("\n".join(["time,y", *rows])).time.tolist() == [i / 4 for i in range(3000)]
    with pytest.raises(mf.errors.InputError, match="a timestamp cannot be read"):
        read("\n".join(["time,y", *rows, "2026-02-30 10:00:00,1"]))
