import csv
import datetime
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import meanfield as mf
from meanfield.errors import InputError

TABLES = Path(__file__).parents[1] / "tables"


def typed(cell):
    if isinstance(cell, str) and cell.count(":") == 2 and " " not in cell:
        hours, minutes, seconds = map(int, cell.split(":"))
        return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    try:
        return float(cell)
    except ValueError:
        return cell.strip() or None


def saved(folder, rows, form, encoding="utf-8"):
    """As a workbook, or as text with the separator and decimal mark in `form`."""
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([typed(cell) for cell in row])
        book.save(path := folder / "table.xlsx")
        return path
    text, (separator, mark) = io.StringIO(), form
    cells = [
        [repr(c).replace(".", mark) if isinstance(c, float) else c for c in row] for row in rows
    ]
    csv.writer(text, delimiter=separator).writerows(cells)
    (path := folder / "table.csv").write_bytes(text.getvalue().encode(encoding))
    return path


@pytest.fixture(params=[",.", "\t.", "xlsx"])
def read(request, tmp_path):
    def read(name, **options):
        text = name if "\n" in name else (TABLES / f"{name}.csv").read_text(encoding="utf-8")
        rows = list(csv.reader(text.splitlines()))
        return mf.read_table(saved(tmp_path, rows, request.param), **options)

    return read


MINUTE = 1 / 60
TECAN = "Cycle Nr.,1,2,3\nTime [s],0,3600,7200\nTemp. [°C],37,37.1,37\nA1,{},2,3\nA2,4,5,6\n\n"
GEN5 = "Date,1/2/2026\nTime,10:00:00\n\nLum\n\n,Time,T° Lum,wt\n" + "".join(
    f",{h}:00:00,30,{h + 1}\n" for h in range(4)
)
OTHER = GEN5.replace("wt", "ko").replace(",30,1", ",30,9")
PAGES = "t,y\n22:00:00,1\n23:00:00,2\nt,y\n0:00:00,3\n1:00:00,5\n"
LABELS = "light,t,y\nday,0,1\nday,6,2\nnight,12,4\nnight,18,3\nday,24,1\nday,30,2\n"
ACTIGRAPH = "Site:,Lab\nUser:,A\n" + (TABLES / "settings_above.csv").read_text()

RIGHT = [
    ("two_reads_short", {"column": "A1", "block": 2}, np.arange(3) + MINUTE, [500, 600, 700]),
    ("two_reads_long", {"column": "A1", "block": 2}, np.arange(3) * 7 + MINUTE, [500, 600, 700]),
    ("two_reads_long", {"block": 1}, [0, 7, 14], [1, 2, 3]),
    ("temperatures_above", {"column": "A1"}, range(10), range(1, 11)),
    ("temperatures_above", {}, range(10), range(1, 11)),
    ("no_time", {"column": "cell2", "interval": 0.5}, [0, 0.5, 1, 1.5], [5, 6, 7, 8]),
    ("no_time", {"interval": 1}, range(4), [0.9, 0.1, -0.8, 0.3]),
    ("genes_in_rows", {"column": "b"}, [0, 6, 12, 18], [2, 3, 4, 3]),
    ("time_across", {"column": "A1"}, range(4), [10, 14, 12, 9]),
    ("time_across", {}, range(4), [10, 14, 12, 9]),
    ("time_across_ids", {"column": "wt"}, [0, 2, 4, 6], [1.5, 1.2, 0.9, 1.1]),
    ("tracks", {"column": "MEAN_INTENSITY", "time_column": "POSITION_T"}, range(3), [30, 32, 31]),
    ("tracks", {"column": 5, "time_column": 4, "interval": 2}, [0, 2, 4], [30, 32, 31]),
    ("numbered_ids", {"column": "3"}, range(9), range(30, 39)),
    ("settings_above", {"column": "Activity"}, range(4), [5, 6, 7, 8]),
    ("german_missing", {}, [0, 2, 3, 4], [5, 7, 8, 9]),
    # Relatives of those.
    ("a,b\nNaN,5\n1,6\n0,7\n3,8\n", {"column": "b", "interval": 1}, range(4), [5, 6, 7, 8]),
    (ACTIGRAPH, {"column": "Activity"}, range(4), [5, 6, 7, 8]),
    (TECAN.format(1) + TECAN.format(9), {"column": "A1", "block": 2}, range(3), [9, 2, 3]),
    (GEN5 + "\nResults\n,,1,2\n,A,7,8\n", {}, range(4), [1, 2, 3, 4]),
    (GEN5 + OTHER, {"column": "ko"}, range(4), [9, 2, 3, 4]),
    ("t,y\n0,1\n1,2\n2,4\n\n0,7\n1,8\n2,9\n", {"block": 2}, range(3), [7, 8, 9]),
    ("t,a,,t,b\n0,1,,5,7\n1,2,,6,8\n2,4,,7,6\n", {"column": "b"}, [5, 6, 7], [7, 8, 6]),
    ("gene,CT0_r1,CT0_r2,CT4_r1,CT4_r2\na,1,3,5,7\nb,0,0,1,1\n", {"column": "a"}, [0, 4], [2, 6]),
    ("gene,info,0h,4h,8h\na,x,1,3,2\nb,y,0,5,1\n", {"column": "b"}, [0, 4, 8], [0, 5, 1]),
    ("well,0:00:00,0:30:00,1:00:00\nA1,1,3,2\nA2,0,5,1\n", {}, [0, 0.5, 1], [1, 3, 2]),
    ("id,0,2,4,6\n1,5,6,7,9\n2,1,3,2,4\n3,0,0,1,1\n", {"column": 2}, [0, 2, 4, 6], [1, 3, 2, 4]),
    ("gene,s1,s2,s3\na,1,3,2\nb,0,5,1\n", {"column": "b", "interval": 2}, [0, 2, 4], [0, 5, 1]),
    ("time,6h,12h\n0,1,5\n1,2,4\n2,0,6\n", {"column": "12h"}, range(3), [5, 4, 6]),
    ("ID,7,9\nperiod,24,25\nTime,a,b\n0,1,5\n1,2,4\n2,0,6\n", {"column": 9}, range(3), [5, 4, 6]),
    ("y\n1\nNA\n4\n2\n", {"interval": 2}, [0, 4, 6], [1, 4, 2]),
    ("Frame,Time (h),y\n1,0,5\n2,2,4\n3,4,6\n", {}, [0, 2, 4], [5, 4, 6]),
    (PAGES, {}, [22, 23, 24, 25], [1, 2, 3, 5]),
    (LABELS, {}, range(0, 31, 6), [1, 2, 4, 3, 1, 2]),
]


@pytest.mark.parametrize(("name", "options", "time", "values"), RIGHT)
def test_layouts(read, name, options, time, values):
    recording = read(name, **options)
    np.testing.assert_allclose(recording.time, list(time), atol=1e-9)
    assert recording.values.tolist() == list(values)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("two_reads_short", {"column": "A1"}, "2 blocks.*block=1 from line 1.*block=2"),
        ("two_reads_long", {"column": "A1"}, "2 blocks"),
        ("two_reads_long", {"block": 3}, "2 blocks"),
        ("no_time", {"column": "cell2"}, "cell1, cell2.*interval"),
        ("tracks", {"column": "MEAN_INTENSITY"}, "POSITION_T.*time_column"),
        ("tracks", {"column": "MEAN_INTENSITY", "interval": 1}, "starts again"),
        ("time_across", {"column": "B7"}, "A1, A2"),
        ("german_missing", {"interval": 1}, "leave out interval"),
        ("wt,ko\n0.1,5\n0.3,6\n0.8,7\n1.9,6\n", {"column": "ko"}, "interval"),
        ("wt,ko\n1,5\n2,6\n3,4\n", {"column": "wt"}, "interval"),
        ("frame,y\n1,5\n2,6\n3,4\n", {}, "interval"),
        ("gene,T1,T2,T3\na,1,3,2\nb,2,5,1\nc,3,5,1\n", {"column": "b"}, "interval"),
        ("Day,Hour,y\n1,0,5\n1,12,6\n2,0,4\n2,12,7\n", {"column": "y"}, "tells those rows apart"),
        ("Time,0,2,4,6\n1,5,6,7,9\n2,1,3,2,4\n3,0,0,1,1\n", {}, "time_column=across"),
        ("Time,Temp,wt\n0,37,1\n1,37.1,5\n2,37,3\n", {}, "instrument's temperature"),
        ("a,b\n1,5\n4,6\n\n2,4\n0,3\n", {"interval": 1}, "write NA"),
        ("a,b\n1,5\n4,6\na,b\n2,4\n0,3\n1,1\n", {"interval": 1}, "2 blocks"),
    ],
)
def test_where_two_readings_are_possible_it_asks(read, name, options, message):
    with pytest.raises(InputError, match=message):
        read(name, **options)


def test_the_remedies_for_a_doubtful_direction(read):
    table = "Time,0,2,4,6\n1,5,6,7,9\n2,1,3,2,4\n3,0,0,1,1\n"
    assert read(table, time_column="across").values.tolist() == [5, 6, 7, 9]
    assert read(table, time_column=1).values.tolist() == [5, 1, 0]


def test_what_was_averaged_or_left_out_is_told(read):
    assert "averaged" in read("tracks", column=5, time_column="POSITION_T").notes[0]
    assert "left out" in read("german_missing").notes[0]


@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm", "hh:mm:ss"])
@pytest.mark.parametrize("first", [0, 30])
def test_a_workbooks_hours_may_pass_24(tmp_path, number_format, first):
    book, hours = openpyxl.Workbook(), range(first, 1400, 8)
    book.active.append(["time", "y"])
    for row, hour in enumerate(hours, 2):
        book.active.append([hour / 24, hour % 7])
        book.active.cell(row, 1).number_format = number_format
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(mf.read_table(tmp_path / "a.xlsx").time, hours, atol=1e-6)


def down(label, times, names, series):
    return [[label, *names], *([t, *row] for t, row in zip(times, series.T.tolist(), strict=True))]


def across(*table):
    return [list(row) for row in zip(*down(*table), strict=True)]


def layouts(hours, names, series):
    """By name: the rows, and what must be said for them to be read."""
    clock = [f"{int(h)}:{round(h % 1 * 60):02}:00" for h in hours]
    start, count = datetime.datetime(2026, 3, 14), len(names)
    stamps = [str(start + datetime.timedelta(hours=h)) for h in hours]
    seconds, plain = [3600 * h for h in hours], down("time", hours, names, series)
    warm, ids = np.vstack([30 + 0 * series[:1], series]), [str(n + 1) for n in range(count)]
    cycles = ["Cycle Nr.", *(str(n + 1) for n in range(len(hours)))]
    reads = [down("Time", clock, names, s) for s in (series + 1, series)]
    tracks = [[str(n), h, *row] for n in range(2) for h, *row in plain[1:]]
    return {
        "plain": (plain, {}),
        "two reads": ([*reads[0], [], ["Read 2"], *reads[1]], {"block": 2}),
        "plate": (
            [["Actual Temperature:", 27.0]] * 3 + down("Time", clock, ["T° Lum", *names], warm),
            {},
        ),
        "no time": ([row[1:] for row in plain], {"interval": hours[1]}),
        "genes": (across("gene", [f"ZT{h:g}" for h in hours], names, series), {}),
        "across": ([cycles, *across("Time [s]", seconds, ["Temp. [°C]", *names], warm)], {}),
        "ids across": (across("id", hours, names, series), {}),
        "tracks": ([["TRACK_ID", "POSITION_T", *names], *tracks], {"time_column": "POSITION_T"}),
        "numbered": ([["ID", *ids], ["period", *[24.0] * count], ["kind", *names], *plain[1:]], {}),
        "settings": (
            [
                ["Name:", *names],
                ["Bins:", *[0.0] * count],
                [],
                *down("", stamps, names, series)[1:],
            ],
            {},
        ),
    }


@settings(max_examples=300)
@given(
    seed=st.integers(0, 2**32),
    form=st.sampled_from([",.", "\t.", "\t,", ";,", ";.", "|.", ",,", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_layout_gives_the_series_or_a_message(tmp_path_factory, seed, form, encoding):
    random = np.random.default_rng(seed)
    hours = (random.choice([0.25, 0.5, 1, 2, 6]) * np.arange(random.integers(4, 30))).tolist()
    names = [f"{random.choice(['A', 'cell', 'Gr'])}{n + 1}" for n in range(random.integers(1, 5))]
    series = random.normal(size=(len(names), len(hours))) * 10.0 ** random.integers(0, 4)
    series = np.abs(series).cumsum(axis=1) if random.random() < 0.3 else series
    series, wanted = series.round(random.choice([0, 2, 6])), random.integers(len(names))
    found = layouts(hours, names, series)
    layout = random.choice(list(found))
    (rows, options), column = found[layout], names[wanted]
    column = str(wanted + 1) if layout == "numbered" and len(names) > 1 else column
    path = saved(tmp_path_factory.getbasetemp(), rows, form, encoding)
    for given_options in ({}, options):
        try:
            recording = mf.read_table(path, column=column, **given_options)
        except InputError:
            # With all that must be said, only one column of decimal commas is left in doubt.
            assert given_options != options or (layout == "no time" and len(names) == 1)
        else:
            np.testing.assert_allclose(recording.time, hours, atol=1e-9)
            np.testing.assert_allclose(recording.values, series[wanted], rtol=1e-14)


FORMS = pytest.mark.parametrize(
    ("form", "encoding"), [(",.", "utf-8"), (";,", "cp1252"), ("\t.", "utf-16")]
)
OUTAGE = [hour / 2 for hour in range(240) if not 60 <= hour < 156]
STAMPS = [datetime.datetime(2021, 3, 13, 9) + datetime.timedelta(hours=hour) for hour in OUTAGE]


@FORMS
@pytest.mark.parametrize("keys", [{}, {"time_column": 3}])
def test_a_monitor_with_flags_and_an_outage(tmp_path, form, encoding, keys):
    rows = [
        [100 + i, f"{x:%d %b %y}", f"{x:%H:%M:%S}", 1, i // 24 % 2, i % 7]
        for i, x in enumerate(STAMPS)
    ]
    found = mf.read_table(saved(tmp_path, rows, form, encoding), **keys)
    assert found.time.tolist() == OUTAGE and found.values.max() == 6


@FORMS
def test_a_date_that_follows_its_clock_under_a_legend(tmp_path, form, encoding):
    legend = [["Line:", "Its number"], ["Time:", "Of the day"], ["Activity:", "Counts"], []]
    rows = [[i + 1, f"{x:%H:%M}", f"{x:%Y-%m-%d}", i % 7] for i, x in enumerate(STAMPS)]
    table = [*legend, ["Line", "Time", "Date", "Activity"], *rows]
    found = mf.read_table(saved(tmp_path, table, form, encoding))
    assert found.time.tolist() == OUTAGE and found.name == "Activity"


@FORMS
def test_labels_that_may_number_the_samples(tmp_path, form, encoding):
    rows = [[f"gene{g}", *(g + (i * 7 % 5) / 2 for i in range(9))] for g in range(12)]
    path = saved(tmp_path, [["gene", *(f"T{i}_Rep1" for i in range(9))], *rows], form, encoding)
    with pytest.raises(InputError, match=r"time_column=across.*interval=HOURS"):
        mf.read_table(path)
    for keys in {"time_column": "across"}, {"interval": 1}:
        found = mf.read_table(path, **keys)
        assert [found.name, *found.values] == rows[0] and found.time.tolist() == [*range(9)]


@FORMS
def test_times_that_are_doubtful(tmp_path, form, encoding):
    def read(header, step, **keys):
        rows = [[step * i, i % 7 / 2] for i in range(720)]
        return mf.read_table(saved(tmp_path, [[header, "y"], *rows], form, encoding), **keys)

    with pytest.raises(InputError, match="span 17,975 days; set time_unit"):
        read("time", 600)
    assert read("time", 600, time_unit="s").time[6] == 1
    assert "300 days" in read("time", 10).notes[0] and not read("time (h)", 10).notes
    assert "taken for the times" in read("id", 2).notes[0]
    with pytest.raises(InputError, match="plainly the time"):
        read("id", 1)


def test_marks_and_mixed_clocks_are_named(tmp_path):
    (path := tmp_path / "a.txt").write_text("counts\n3\n4\n8\n1\n30 M\n5\n6\n2\n")
    with pytest.raises(InputError, match="line 6 has '30 M', a number with a mark"):
        mf.read_table(path, interval=1)
    path.write_text("time,y\n0,5\n00:30:00.00,1\n01:00:00.00,3\n")
    assert mf.read_table(path).time.tolist() == [0, 0.5, 1]
    path.write_text("time,y\n7,5\n00:30:00.00,1\n01:00:00.00,3\n")
    with pytest.raises(InputError, match="'7' among the clock times"):
        mf.read_table(path)
