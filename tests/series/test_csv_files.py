"""CSV files as people, loggers and spreadsheets save them. All are made up."""

import datetime
import re

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biotfd import TimeSeries, write_csv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAY = 86400


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Gives the times and the values of a file with this content."""
    path = tmp_path_factory.mktemp("tables") / "gauge.csv"

    def read(content, *arguments, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        series = TimeSeries.read(fd.Constant(0), path, *arguments, **options)
        return series.times.tolist(), [float(series.value_at(t)) for t in series.times]

    return read


FILES = {
    "plain": "t,level\n0,1.5\n86400,-2\n172800,1250\n",
    "no header": "0 1.5\n86400   -2\n172800\t1.25e3",
    "german": "Pegel Süd 2024\r\n\r\nZeit;Level [m];x\r\n"
    "01.02.2024;1,5;\r\n;;\r\n02.02.2024;-2;3\r\n03.02.2024;1.250,0;\r\n",
    "american": 'sep=,\n"Date","Level"\n12/31/23 12:00 PM,1.5\n1/1/24 12:00 PM,−2\n1/2/24 12:00 PM,"1,250.0"\n',
    "zones": "# t\tlevel\n2024-03-30T12:00+01:00\t1.5\n# summer\n"
    "2024-03-31T13:00+02:00\t-2\n2024-04-01T11:00Z\t1250\n",
    "units": "time|level\ns|m\n0|1.5\n86400|-2\n172800|1 250\n",
    "months": "day,level\n28 Feb 2024,1.5\n29 Feb 2024,-2\n1 Mar 2024,1250\n",
    "clock": "t,level\r0:00:00,1.5\r24:00:00,-2\r48:00:00,1250\r",
}
LAYOUTS = {
    "logger": "Unit:\n7700123\nSite:\nPit 4\nOffset: 0.000 m\nDate,Time,ms,LEVEL,TEMP\n"
    "6/13/2022,11:00:00 pm,500,1.5,8\n6/14/2022,11:00:00 pm,500,-2,8\n6/15/2022,11:00:00 pm,500,1250,8\n",
    "settings and a closing line": "[Settings]\n  Range   =10.0  m\n  Start=08:00:00 13/06/22\n\n[Data]\n3\n"
    "Date/time;Level[cm]\n2022/06/13 08:00:00;1,5\n2022/06/14 08:00:00;-2\n2022/06/15 08:00:00;1250\nEND OF FILE\n",
    "notes": "Date,Note,Battery\n2022-06-01,cleaned,95\n2022-06-02,started,94\n\n"
    "Data:\nDate,Seconds,Level (m),Depth\n"
    "2022-06-13,0,1.5,3\n2022-06-14,86400,-2,3\n2022-06-15,172800,1250,3\n",
    "station": "agency\tsite\tdatetime\ttz\tlevel\n5s\t15s\t20d\t6s\t14n\nXY\t007\t2022-03-12 08:00\tEST\t1.5\n"
    "XY\t007\t2022-03-13 09:00\tEDT\t-2\nXY\t007\t2022-03-14 09:00\tEDT\t1250\n",
    "row numbers": ",time,level\n0,0,1.5\n1,86400,-2\n2,172800,1250\n",
    "quoted row numbers": '"Plot Title: 1"\n"#","Date Time, GMT-05:00","Level"\n'
    "1,06/13/22 08:00:00 AM,1.5\n2,06/14/22 08:00:00 AM,-2\n3,06/15/22 08:00:00 AM,1250\n",
    "time behind": "level,date\n1.5,2022-06-13\n-2,2022-06-14\n1250,2022-06-15\n",
    "clock first": "Time,Date,Level\n8:00,13.6.2022,1.5\n8:00,14.6.2022,-2\n8:00,15.6.2022,1250\n",
    "parts": "#YY  MM DD hh mm level\n#yr  mo dy hr mn m\n"
    "2022 06 30 08 05 1.5\n2022 07 01 08 05 -2\n2022 07 02 08 05 1250\n",
    "hours": "date,hour,level\n2022-06-13,24,1.5\n2022-06-15,0,-2\n2022-06-16,0,1250\n",
    "names with blanks": "elapsed time (s)   rate (l/s)   level (m)\n0 7 1.5\n86400 7 -2\n172800 7 1250\n",
    "units with blanks": "t (s) level (m) rate (l/s)\n0 1,5 7\n86400 -2 7\n172800 1250,0 7\n",
    "stamps between blanks": "date time level T\n"
    "2022-06-13 08:00 1.5 7\n2022-06-14 08:00 -2 7\n2022-06-15 08:00 1250 7",
    "written zones": "t,level\n2022-03-26 12:00 UTC+1,1.5\n"
    "2022-03-27 13:00 GMT+02:00,-2\n2022-03-28 06:00 -0500,1250\n",
    "compact": "YYYYMMDD,level\n20220630,1.5\n20220701,-2\n20220702,1250\n",
    "weekdays": 't,level\n"Thu, June 30th, 2022",1.5\n"Fri, July 1st, 2022",-2\n"Sat, July 2nd, 2022",1250\n',
    "midnight left out": "t,level\n13-Jun-22,1.5\n14-Jun-22 0:00,-2\n15-Jun-22,1250\n",
    "inches": 't,level,note\n0,1.5,"4 inch pipe\n86400,-2,\n172800,1250,the 6" one\n',
    "broken lines": '"time\n[s]","Level\n[m]",note\n0,1.5,"one\ntwo"\n86400,-2,\n172800,1250,\n',
    "joined files": "Pit 4\nt,level\ns,m\n0,1.5\nPit 4\nt,level\ns,m\n86400,-2\n172800,1250\n",
    "margins": ",,Pit 4,\n,,,\n,,t,level\n,,0,1.5\n,,86400,-2\n,,172800,1250\n,,,\n",
    "a version beside it": "t;level;firmware\n0;1,5;3.2\n86400;-2;3.2\n172800;1250;3.2\n",
    "a rule": "t | level\n--- | ---\n0 | 1.5\n86400 | -2\n172800 | 1250\n",
}
EXPECTED = ([0, DAY, 2 * DAY], [1.5, -2, 1250])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_as_people_save_it(read, name, encoding):
    content = FILES[name].replace("−", "-" if encoding == "cp1252" else "−").encode(encoding)
    assert read(content, None if name == "no header" else "level") == EXPECTED


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_table_and_its_time_are_found(read, name):
    assert read(LAYOUTS[name], "level") == EXPECTED


@pytest.mark.parametrize(
    ("message", "text"),
    [
        ("row 5 has an earlier time", "t,p\n0,1\n\n2,1\n1,1"),
        ("row 3 repeats", "t,p\n0,1\n0,2"),
        ("row 3 has a gap", "t,p\n0,1\n1,\n2,1"),
        ("row 2 has a gap", "t,p\n0,\n1,1\n2,1"),
        ("row 2 has no finite time", "t,p\nn/a,1\n1,1\n2,1"),
        ("row 1 has no finite time", "n/a,1\n1,1\n2,1"),
        ("row 3 has no finite time", "t,p\n0,1\n#REF!,1\n2,1"),
        ("row 4 has no finite time", "t,p\n0,1\n1,1\n#N/A,#N/A"),
        ("row 4 has 'total'", "t,p\n0,1\n1,1\ntotal,2"),
        ("row 3 has 'new sensor'", "t,p\n0,1\nnew sensor\n2,1\n3,1"),
        ("row 3 interrupts", "t,p\n0,1\nnew,sensor\n2,1\n3,1"),
        ("row 4 interrupts", "t,p\n0,1\n1,2\nt,p,q\n2,4,1\n3,5,1\n4,5,1"),
        ("row 5 interrupts", "t,p\n0,1\n1,2\n2,3\nsensor,replaced\n3,4,E\n4,5,E"),
        ("row 1 has a gap", "2024-01-01,\n2024-01-02,1\n2024-01-03,1"),
        ("row 1 has a gap", "-1,NaN\n0,1\n1,1"),
        ("row 4", "t,p\n0,1.5\n1,2.5\n2;3.5"),
        ("row 2", "t,p\n0 1.5\n1,2.5\n2,3.5\n3,4.5"),
        ("row [24]", "t,p\n0,1.5\n1,2.5\n2\t3.5\n3\t4.5"),
        ("row 2 interrupts", "0,1\nnew,sensor\n2,1\n3,1"),
        ("row 4 has '2024-01-0'", "t,p\n2024-01-01,1\n2024-01-02,1\n2024-01-0"),
        ("row 3 has '2024-02-30'", "t,p\n2024-02-28,1\n2024-02-30,1"),
        ("row 3 has '01/14/2024'", "t,p\n13/01/2024,1\n01/14/2024,1\n15/01/2024,1"),
        ("row 3 .*zone", "t,p\n2024-01-01 10:00+01:00,1\n2024-01-01 12:00,1"),
        ("row 2 has more than the 2 columns", "t,p\n0,1,5\n1,2,5"),
        ("row 3 has fewer than 3 cells", "t p q\n0 1 2\n1 2\n2 1 2\n3 1 2"),
        ("row 3 has '1_0'", "t,p\n0,1\n1,1_0\n2,1"),
        ("column= is needed; there are 'p', 'q'", "t,p,q\n0,1,1\n1,1,1"),
        ("holds no table", "t,p\n"),
        ("no text file", "PK\x03\x04"),
    ],
)
def test_a_fault_in_a_file_is_named_with_its_row(read, message, text):
    with pytest.raises(ValueError, match="gauge.csv.*" + message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("t,p\n01/02/2024,1\n01/03/2024,2", {"dayfirst": True}, [0, 29 * DAY]),
        ("t,p\n01/02/2024,1\n01/03/2024,2", {"dayfirst": False}, [0, DAY]),
        ("t,p\n24-03-01,1\n24-03-02,2", {"format": "%y-%m-%d"}, [0, DAY]),
        ("t,p\nJan-19,1\nJan-20,2", {"format": "%b-%y"}, [0, 365 * DAY]),
        ("t,p\n20240131,1\n20240201,2", {"format": "%Y%m%d"}, [0, DAY]),
        ("t,p\n20240131,1\n20240201,2", {"format": "number"}, [20240131, 20240201]),
        ("t\tp\n0\t1,000\n1\t2,000", {"decimal": ","}, [0, 1]),
        ("t;p;version\n0;1,000;3.2\n1;2,000;3.2", {"decimal": ","}, [0, 1]),
        (",x,p\n0,5,1\n1,7,2", {"time": "x"}, [5, 7]),
        ("t,p\n2024-01-01_10-00,1\n2024-01-01_10-30,2", {"format": "%Y-%m-%d_%H-%M"}, [0, 1800]),
        ("t,p\n2024-001,1\n2024-003,2", {"format": "%Y-%j"}, [0, 2 * DAY]),
        ("t;p\n01.03.2024 10.30;1\n01.03.2024 11.00;2", {"format": "%d.%m.%Y %H.%M"}, [0, 1800]),
        ("t,p\n01/03/2024 10h30,1\n01/03/2024 11h00,2", {"format": "%d/%m/%Y %Hh%M"}, [0, 1800]),
        ("depth,time,p\n3,5,1\n8,7,2", {"time": np.int64(1)}, [5, 7]),
    ],
)
def test_where_a_file_is_ambiguous_the_error_names_the_keyword_that_settles_it(read, text, options, times):
    with pytest.raises(ValueError, match=f"pass .*{next(iter(options))}="):
        read(text, "p")
    assert read(text, "p", **options) == (times, [1, 2])


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("t,p\n01/03/2020,1\n02/03/2020,2", {"dayfirst": True, "start": "01/03/2020"}, [0, DAY]),
        ("t,p\n13/03/2020,1\n14/03/2020,2", {"start": "12/03/2020", "time_unit": DAY}, [1, 2]),
        ("t,p\n13/03/2020,1\n14/03/2020,2", {"start": "2020-03-12T12:00"}, [DAY / 2, 1.5 * DAY]),
        ("t,p\n13/03/2020,1\n14/03/2020,2", {"start": datetime.date(2020, 3, 14)}, [-DAY, 0]),
        ("t,p\n10:00,1\n10:30,2", {"start": "10:00"}, [0, 1800]),
        ("t,p\n12:30 AM,1\n12:30 p.m.,2", {}, [1800, 45000]),
        ("t (mm:ss),p\n00:30,1\n75:00,2", {}, [30, 4500]),
        ("t,p\n00:30.5,1\n01:00.0,2", {}, [30.5, 60]),
        ("t,p\n2020-01-01 00:00:00.000001,1\n2020-01-01 00:00:00.000003,2", {}, [0, 2e-6]),
        ("a,p,b\n1 May 20,1,0930\n1 May 20,2,1000", {"time": ("a", "b"), "format": "%d %b %y %H%M"}, [0, 1800]),
        ("date,duration,p\n2020-01-01,1:00,1\n2020-01-02,3:00,2", {}, [0, DAY]),
        ("date,pump run time,p\n2020-01-01,1:00,1\n2020-01-02,3:00,2", {}, [0, DAY]),
        ("t_d,date,p\n0,2020-01-01,1\n1,2020-01-02,2", {}, [0, 1]),
        ("week,p,hours\n1,1,40\n2,2,45", {}, [1, 2]),
        ("year,mm,p\n2020,500,1\n2021,620,2", {}, [2020, 2021]),
        ("date,hour,min,max,p\n2020-01-01,1,10,30,1\n2020-01-01,2,20,40,2", {}, [0, 3600]),
        ("t,p\n03/14/2024 6 AM,1\n03/14/2024 6 PM,2", {}, [0, DAY / 2]),
        ("t,p,zone\n2024-03-31 01:00,1,+01:00\n2024-03-31 03:00,2,+02:00", {}, [0, 3600]),
        ("date,time,half,p\n2024-03-14,06:00,AM,1\n2024-03-15,06:00,PM,2", {}, [0, 1.5 * DAY]),
        ("date (mm.dd.yyyy),p\n02.01.2024,1\n02.02.2024,2", {}, [0, DAY]),
        ("t,p\n0 days 01:00:00,1\n2 days 00:00:00,2" + "\0" * 500, {}, [3600, 2 * DAY]),
        ("t,p\n20240314 1100,1\n20240314 1200,2", {"format": "%Y%m%d %H%M"}, [0, 3600]),
        ("t,p\n180001,1\n180002,2", {}, [180001, 180002]),
        ("t,p\n2024-03-01 10,1\n2024-03-01 11,2", {}, [0, 3600]),
        ("t,p\nMar 1 2024 11 AM,1\nMar 1 2024 1 PM,2", {}, [0, 7200]),
        ("date p\n2024-03-01 01,0\n2024-03-02 02,0", {}, [0, DAY]),
        ("t,p\n2024-03-01,1\n2024-03-02,2", {"start": "01/03/24", "dayfirst": True}, [0, DAY]),
        ("day,date,p\n1,2020-01-01,1\n2,2020-01-02,2", {}, [1, 2]),
    ],
)
def test_times_count_from_where_the_user_expects(read, text, options, times):
    assert read(text, "p", **options) == (pytest.approx(times, rel=1e-12), [1, 2])


def test_a_start_without_the_zone_of_the_file_is_warned_of(read):
    with pytest.warns(UserWarning, match="taken as UTC"):
        assert read("t,p\n2020-01-01 01:00+01:00,1\n2020-01-01 02:00+01:00,2", start="2020-01-01")[0] == [0, 3600]


def test_dates_behind_the_first_column_and_data_behind_a_hash_are_warned_of(read):
    with pytest.warns(UserWarning, match="another has dates. Pass time="):
        assert read("x,p,date\n3.5,1,2024-03-13\n8,2,2024-03-14", "p")[0] == [3.5, 8]
    with pytest.warns(UserWarning, match="row 3 begins with #"):
        assert read("id,t,p\nA,0,1\n#2,1,5\nC,2,2", "p") == ([0, 2], [1, 2])


@pytest.mark.parametrize(
    "text",
    [
        "day,month,year,p\n1,3,2024,1\n2,4,2024,2",
        "hour,minute,p\n10,0,1\n11,30,2",
        "date,time,p\n2024-03-14,600,1\n2024-03-15,1800,2",
        "year,doy,p\n2023,60,1\n2024,61,2",
        "t,a,t,p\n0,1,5,1\n1,1,7,2",
        "t,utc_offset,p\n2024-03-31 01:00,1,1\n2024-03-31 03:00,2,2",
        "date,p\n240229,1\n240301,2",
    ],
)
def test_what_may_belong_to_the_time_is_not_passed_over_in_silence(read, text):
    with pytest.warns(UserWarning, match="format="):
        read(text, "p")


def test_row_numbers_are_no_times_even_after_rows_are_dropped():
    with pytest.raises(ValueError, match="row numbers"):
        TimeSeries(fd.Constant(0), pd.Series([1, np.nan, 3, 4, 5]).dropna())


NAMES = ["-5 m", "=1+1", "a,b", 'say "x"', "two\nlines", "well\r", "10", "2020-01-01", "#3", "a;b|c\td", "µ ${x}"]


@pytest.mark.parametrize("names", [NAMES, ["10", "20"], ["2020-01-01", "10"]], ids=len)
def test_a_table_that_was_written_is_read_back_whole(tmp_path, names):
    table = pd.DataFrame(np.arange(3 * len(names)).reshape(3, -1) + 1.125, columns=names)
    write_csv(table.set_axis(pd.Index([0, 0.5, 2], name="t")), path := tmp_path / "${x}" / "table.csv")
    assert len(pd.read_csv(path)) == 3
    for name in names:
        series = TimeSeries.read(fd.Constant(0), path, name)
        assert [series.value_at(t) for t in (0, 0.5, 2)] == table[name].tolist()


PATTERNS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y|%H:%M", "%m/%d/%Y|%I:%M:%S %p", "%d-%b-%y %H:%M", "%Y%m%dT%H%M%SZ", None]


@st.composite
def tables(draw):
    """The lines of a file, the index of its first row of data, and the times and the values in it."""
    separator = draw(st.sampled_from(",;\t"))
    mark = draw(st.sampled_from("." if separator == "," else ".,"))
    pattern = draw(st.sampled_from(PATTERNS))
    minutes = np.cumsum([0, *draw(st.lists(st.integers(1, 3000), min_size=3, max_size=8))])
    values = [draw(st.integers(-(10**6), 10**6)) / 100 for _ in minutes]
    first = datetime.datetime(2021, 5, draw(st.integers(13, 28)), 7)
    stamps = [
        (first + datetime.timedelta(minutes=int(each))).strftime(pattern) if pattern else str(60 * each)
        for each in minutes
    ]
    front = draw(st.sampled_from([None, "No.", "Station"]))
    header = [*filter(None, [front]), *(["Date", "Time"] if "|" in stamps[0] else ["Time"]), "Level [m]", "Flag"]
    above = draw(
        st.lists(st.sampled_from(["Pit 4", "", "1234567", "Serial|99", "# made in 2021", "Site|North"]), max_size=4)
    )
    rows = [
        [
            *{"No.": [str(index + 1)], "Station": ["P4"]}.get(front, []),
            stamp,
            f"{value:.2f}".replace(".", mark),
            "ok",
        ]
        for index, (stamp, value) in enumerate(zip(stamps, values, strict=True))
    ]
    lines = [*above, *map("|".join, [header, *rows]), *draw(st.sampled_from([[], [""], ["End of data"]]))]
    return [line.replace("|", separator) for line in lines], len(above) + 1, (60 * minutes).tolist(), values


@given(tables(), st.sampled_from(["\n", "\r\n"]), st.sampled_from(["utf-8", "utf-16"]))
@settings(max_examples=200)
def test_any_such_layout_gives_what_a_clean_file_gives(read, table, newline, encoding):
    lines, _, times, values = table
    assert read(newline.join(lines).encode(encoding), "level") == (times, pytest.approx(values))


@given(tables(), st.data())
@settings(max_examples=300)
def test_a_garbled_row_is_read_or_refused_and_the_others_stay(read, table, data):
    lines, first, times, values = table
    row = data.draw(st.integers(1, len(times) - 2))
    line = lines[first + row]
    start = data.draw(st.integers(1, len(line)))
    junk = data.draw(st.text('",;\t #:-/.eT09x\0é', max_size=3))
    lines[first + row] = line[:start] + junk + line[start + data.draw(st.integers(0, 30)) :]
    try:
        found = read("\n".join(lines), "level")
    except ValueError as error:
        assert re.search(r"gauge.csv: (row \d+|.*=)", str(error))
    else:
        assert np.delete(found, row, axis=1) == pytest.approx(np.delete([times, values], row, axis=1))


@given(tables(), st.data())
@settings(max_examples=200)
def test_a_file_that_is_cut_gives_its_whole_rows_or_is_refused(read, table, data):
    lines, first, times, values = table
    text = "\n".join(lines)
    kept = text[: data.draw(st.integers(0, len(text)))]
    whole = min(kept.count("\n") - first, len(times))
    try:
        found = read(kept, "level")
    except ValueError as error:
        assert "gauge.csv: " in str(error)
    else:
        assert np.array(found)[:, :whole] == pytest.approx(np.array([times, values])[:, :whole])
