import csv
import datetime
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.formats.tables import reading as tables
from jaxpop.formats.tables.csv_writer import write_csv

CLEAN = "N,P\n1.5,2000\n-0.25,30\n"
EXPECTED = {"N": [1.5, -0.25], "P": [2000, 30]}


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {name: column.tolist() for name, column in jp.read_table(path, *arguments, **options).items()}

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Relevé d’été\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", \t"),
        "N;P\r\n1,5;2000\r\n-0,25;30\r\n",
        "N;P\n1,5;2.000,0\n−0,25;30\n",
        "N;P\n1,5;2\u00a0000\n-2,5E-1;30\n",
        'N,P\n"1,5",2000\n"-0,25",30\n',
        'N,P\n1.5,"2,000.0"\n-0.25,30\n',
        "sep=;\nN;P\n1.5;2000\n-0.25;30",
        "\n N , P ,,\n\n 1.5 ,\u00a02000,,\n,,,\n-.25, +30\n\n",
        "Starts, as counted in June\n" + CLEAN,
        "Starts,June\n\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "Survey 3,,\nYear,2024\n\n" + CLEAN,
        "Starts, June, all\nN;P\n1,5;2000\n-0,25;30\n",
        "# a comment\nN,P\n[kg],(1/m²)\n1.5,2000\n# 1,2\n-0.25,30\n",
        "# N P\n1.5e+00 2.0e+03\n-2.5e-01 3.0e+01\n",
        "  N      P\n  1.5 2000\n-0.25   30\n",
        '"","N","P"\n"1",1.5,2000\n"2",-0.25,30\n',
        'site,N,P,remarks\nA1,1.5,2000,"wet,\nwindy"\nB2,-0.25,30\n',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("N,P\n", "no rows of numbers"),
        ("1,2\n3,4\n", "no header"),
        ("1,2\nN,P\n3,4\n", "no header"),
        ("N,P\n1,5,2,5\n", "Decimal commas need semicolons"),
        ("N,P\n1,2\n3,4\n1,5,2\n", "line 4: there are 3 cells"),
        ("N P Q\n1 2 3\n4 5 6\n7 8\n", "line 4: there are 2 cells"),
        ("N;P\n1.234;2\n", "line 2, column 'N': '1.234' could be 1.234 or 1234"),
        ("N\tP\n1,234\t2\n", "could be 1.234 or 1234"),
        ("N;P\n1,5;1.234\n", "could be 1.234 or 1234"),
        ("N;P\n1,5;2.5\n", "one mark throughout"),
        ("N,P\n1,\n3,4\n", "line 2, column 'P': the value is missing"),
        ("N,P\nNA,NA\n3,4\n", "line 2, column 'N': the value is missing"),
        ("N,P\n1,2 kg\n", "'2 kg' is not a number"),
        ("N,P\n1,2\n#DIV/0!,2\n", "line 3"),
        ("N,P\n1,12\n2,1O\n3,14\n", "'1O' is not a number"),
        ("N,P\n1,12\n2,<1\n3,14\n", "'<1' is not a number"),
        ("N,P\n1,5%\n", "percentage"),
        ("N,P\n01.02.2024,2\n", "could be 1 February 2024 or 2 January 2024: the order of day and month is ambiguous"),
        ("day,N\n20/01/30,1\n20/01/31,2\n", 'dates="dmy" or dates="ymd"'),
        ("day,N\n13/01/2024,1\n14/01/2024,1\n01/15/2024,2\n", "line 4, column 'day': '01/15/2024' is no date"),
        ("day,N\n2023-02-28,1\n2023-02-29,2\n", "line 3, column 'day': '2023-02-29' is no date in the calendar"),
        ("day,N\n2024-01-01,1\n2024-01-02,1\n45294,2\n", "line 4, column 'day': '45294' is not a date like"),
        ("day,N\n2024-01-01,1\n,2\n", "line 3, column 'day': the value is missing"),
        ("day,N\nJan-22,1\nJan-23,2\n", "could be a day or a month"),
        ("N,P\n1,1e999\n", "too large"),
        ("N,N\n1,2\n", "two columns are called 'N'"),
        ("N,,P\n1,2,3\n", "column 2 has values but no name"),
        ("N,P\nkg,m\n1,2\n", "line 1 or line 2 could be the header"),
        ("N,P\n1,2\nN,P\n3,4\n", "line 3"),
        ("site,N\nA,1\nB,2\nTotal,3\n", "summary"),
        ('N,note\n1,"wet\n2,dry\n3,dry\n', "line 2: a quote is never closed"),
        (b"\xd0\xcf\x11\xe0...", "old .xls"),
        (b"PK\x03\x04...", "damaged"),
        (b"\x89PNG\x00\x00\x01\x02" * 9, "binary"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(read, content, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    "remarks",
    [
        ("", ""),
        ("TRUE", "FALSE"),
        ("3b", "4"),
        ("2 dead", "50% cloud"),
        ("5%", ""),
        ("<b>wet</b>", "=1+1"),
        ("(none)", "*"),
        ("сыро", "сухо"),
        ("22-Jan", "10:30"),
        ("2002/03", "2003/04"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
def test_a_column_of_remarks_does_not_stop_a_read(read, remarks, encoding):
    assert read("N,notes,P\n1.5,{},2000\n-0.25,{},30\n".format(*remarks).encode(encoding)) == EXPECTED


def test_a_column_that_was_passed_over_is_not_lost_without_a_word(tmp_path):
    path = tmp_path / "starts.csv"
    path.write_text("sampled,N,r,depth\nJan 2024,0.5,1b,2 m\nFeb 2024,0.7,2,<1\n")
    columns = jp.read_table(path, names=["N"])
    assert columns.labels["depth"].tolist() == ["2 m", "<1"]
    with pytest.raises(KeyError, match=r"line 2, column .*'1b.* is not a number"):
        columns["r"]
    assert jp.table(columns).names == ("N",)
    with pytest.warns(jp.JaxpopWarning, match="own value of 'r' is used"):
        jp.table(columns).check(jp.models.ricker())


def test_rows_are_chosen_by_their_labels(read):
    text = (
        "Species,plot,day,N\nhare,1,13/01/2024,5\nlynx,1,02/02/2024,?!\nhare,2,01/02/2024,7\nHARE ,2.0,04/02/2024,9\n"
    )
    assert read(text, ["N"], where={"species": "hare"}) == {"N": [5, 7]}
    assert read(text, ["day", "N"], where={"Species": ["hare", "HARE"], "plot": [2, 2.0]}) == {
        "day": [0, 3],
        "N": [7, 9],
    }
    with pytest.raises(jp.InputError, match="Did you mean 'lynx'"):
        read(text, where={"Species": "linx"})
    with pytest.warns(jp.JaxpopWarning, match="merged or written only once"):
        read("site,N\nA,1\n,2\nB,3\n", where={"site": "A"})
    with pytest.raises(jp.InputError, match="No row has all"):
        read(text, where={"Species": "lynx", "plot": 2})


@pytest.mark.parametrize(
    ("heading", "cells", "days"),
    [
        ("date", ["30. März 2024", "1 de abril de 2024", "2 avril 2024", "Wed, April 3rd, 2024"], [0, 2, 3, 4]),
        ("date", ["2024年2月28日", "２０２４/３/１"], [0, 2]),
        ("date", ["20240228", "20240301"], [0, 2]),
        ("count", ["20240228", "20240301"], [20240228, 20240301]),
        ("date", ["2024-03-30T00:00+01:00", "2024-04-01T00:00+02:00"], [0, 2]),
        ("date", ["2024-01-01T06:00:00Z", "2024-01-01 13:00+01"], [0, 0.25]),
        ("date", ["1/13/2024 12:00 AM", "1/13/2024 6:00 PM"], [0, 0.75]),
        ("month", ["2024-01", "2024/02", "03/2024", "2024M04", "May 2024"], [0, 31, 60, 91, 121]),
        ("month", ["Nov-99", "Dec-99", "Jan-00"], [0, 30, 61]),
        ("quarter", ["2023Q4", "2024-Q1"], [0, 92]),
        ("quarter", ["2023-3", "2023-4", "2024-1"], [0, 92, 184]),
        ("quarter", ["2023-07", "2023-10", "2024-01"], [0, 92, 184]),
        ("Semester", ["2023-1", "2023-2", "2024H1"], [0, 181, 365]),
        ("period", ["2020-W53", "2021-W01", "2021W02-3"], [0, 7, 16]),
        ("KW", ["2021-01", "2021-03"], [0, 14]),
        ("year_week", ["2021-01", "2021-02"], [0, 7]),
        ("date", ["31/12/68", "31/12/69", "31/12/44"], [8766, 9131, 0]),
    ],
)
def test_spellings_of_dates(read, heading, cells, days):
    rows = "".join(f'"{cell}",1\n' for cell in cells)
    assert read(f"{heading},new cases\n{rows}")[heading] == days


def test_weeks_of_another_calendar_are_doubted(read):
    with pytest.warns(jp.JaxpopWarning, match="lacks week 53 of 2015"):
        read("MMWR week,cases\n2015-52,1\n2016-01,2\n")
    assert read("week,cases\n2016-52,1\n2017-01,2\n2017-03,3\n")["week"] == [0, 7, 21]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dates(datetime.date(1945, 1, 1), datetime.date(2030, 1, 1)),
    st.lists(st.integers(0, 800), min_size=1, max_size=6),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d/%m/%y",
            "%m/%d/%y",
            "%y-%m-%d",
            "%d %b %Y",
            "%d-%b-%y",
            "%d%b%Y",
            "%B %d %Y",
        ]
    ),
    st.sampled_from(",;\t"),
)
def test_dates_come_back_exactly_or_are_called_ambiguous(read, first, days, spelling, separator):
    rows = [f"{first + datetime.timedelta(day):{spelling}}{separator}7" for day in [0, *days]]
    text = "\n".join([f"report date{separator}new cases", *rows])
    try:
        found = read(text)
    except jp.InputError as error:
        assert "ambiguous" in str(error)
        found = read(text, dates="".join(re.findall("[dmy]", spelling.lower())))
    assert found["report date"] == [0, *days]


@pytest.mark.parametrize("dates", ["28-01-01 28-04-01", "20-06-15 21-06-15 22-06-15", "20-11-01 20-12-01 21-01-01"])
def test_a_short_year_before_a_hyphen_is_not_taken_for_the_day(read, dates):
    with pytest.raises(jp.InputError, match='dates="ymd"'):
        read("date,N\n" + "".join(f"{date},7\n" for date in dates.split()))
    assert read("date,N\n30-01-20,7\n31-01-20,7\n01-02-20,7\n")["date"] == [0, 1, 2]


def test_options_settle_what_is_ambiguous(read):
    assert read("N;P\n1.234;2\n", decimal=",")["N"] == [1234]
    assert read("N;P\n1.234;2\n", decimal=".")["N"] == [1.234]
    assert read("Starts,June\n" + CLEAN, header=2) == read("Starts,June\n" + CLEAN, names=["N"]) == EXPECTED
    assert read("α,β\n1,2\n".encode("cp1253"), encoding="cp1253") == {"α": [1], "β": [2]}
    with pytest.warns(jp.JaxpopWarning, match="Windows-1252"):
        assert list(read("densité\n1\n".encode("cp1252"))) == ["densité"]


def test_a_point_that_may_group_thousands_is_doubted(read):
    counts = "t\tN\n1\t950\n2\t1.500\n"
    with pytest.warns(jp.JaxpopWarning, match="column 'N': the point in '1.500'"):
        assert read(counts)["N"] == [950, 1.5]
    assert read(counts, decimal=",")["N"] == [950, 1500]
    for plain in (counts.replace("950", "9.500"), counts + "3\t0.5\n", counts.replace("\t", ",")):
        assert read(plain)["N"][1] == 1.5


def test_columns_and_gaps(read):
    found = read("site,Hares,day\n7b,,1\n8c,5,2\nSource: our survey\n", {"N": "hares", "time": "day"}, gaps=True)
    np.testing.assert_equal(found, {"N": [np.nan, 5], "time": [1, 2]})
    assert read("A[0,1],x\n1,2\n") == {"A[0,1]": [1], "x": [2]}
    assert read("x\n1,5\n2,25\n") == {"x": [1.5, 2.25]}


def test_letter_case_is_forgiven_only_where_no_two_names_differ_by_it(read):
    assert list(read("n,p\n1,2\n", names=["N", "P"])) == ["N", "P"]
    assert list(read("n,N\n1,2\n", names=["N"])) == ["n", "N"]
    assert list(read("ab\n1\n", names=["Ab", "aB"])) == ["ab"]
    with pytest.raises(jp.InputError, match="Unknown column 'N'"):
        read("n\n1\n", ["n", "N"])


def test_files_that_are_missing_or_too_large(tmp_path, read, monkeypatch):
    read(CLEAN)
    with pytest.raises(jp.InputError, match=r"Did you mean .*table\.csv"):
        jp.read_table(tmp_path / "tabel.csv")
    monkeypatch.setattr(tables, "LARGEST_TABLE", 10)
    with pytest.raises(jp.InputError, match="larger than the limit"):
        read(CLEAN)


def test_workbooks(tmp_path):
    def saved(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    rows = [["Starts of 2024"], [], [None, "N", "P "], [None, 1.5, "2000"], [], [None, -0.25, 30]]
    np.testing.assert_equal(jp.read_table(saved(about=[["Read me"]], starts=rows)), EXPECTED)
    np.testing.assert_equal(jp.read_table(saved(old=[["N"], [1]], new=rows), sheet="NEW"), EXPECTED)
    dated = [["N", "day"], [1, datetime.date(2024, 3, 1)], [2, datetime.datetime(2024, 2, 28, 12)]]
    assert jp.read_table(saved(a=dated))["day"].tolist() == [1.5, 0]
    for sheets, message in [
        ({"old": rows, "new": rows}, "several sheets"),
        ({"a": [["N"], [1], ["=A2*2"]]}, "line 3: a formula has no saved value"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.read_table(saved(**sheets), gaps=True)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9).map(lambda x: round(x, 4))] * 2), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]),
    st.sampled_from(["", "Run 7\n", "Hares, lynx; 1900\n\n"]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_numbers_come_back_exactly_or_are_called_ambiguous(read, rows, marks, title, encoding):
    separator, decimal = marks
    lines = [separator.join(repr(x).replace(".", decimal) for x in row) for row in rows]
    try:
        found = read("\n".join([f"{title}x{separator}y", *lines]).encode(encoding))
    except jp.InputError as error:
        assert "could be" in str(error)
    else:
        assert list(zip(found["x"], found["y"])) == rows


def test_written_text_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "out.csv", ["=name", "α"], [[" @cmd", -1.5], ["-x + y", np.float64("nan")], ["a,b", 0.1]])
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=name", "α"], ["' @cmd", "-1.5"], ["'-x + y", ""], ["a,b", "0.1"]]


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("names", [("1", "2"), ("17", "4"), ("north bank", "south")])
def test_the_row_names_of_r_are_dropped(read, separator, names):
    rows = ['"N"|"P"', f'"{names[0]}"|1.5|2000', f'"{names[1]}"|-0.25|30']
    assert read("# counts\n" + "\n".join(rows).replace("|", separator)) == EXPECTED


def test_row_names_before_decimal_commas(read):
    assert read('"x"\n"1" 0,5\n"2" 2,75\n') == {"x": [0.5, 2.75]}


def test_row_names_that_are_dates_are_kept(read):
    assert read('"N"\n"2021-03-01" 2\n"2021-03-04" 5\n') == {"date": [0, 3], "N": [2, 5]}


def test_row_names_without_quotes_are_a_guess(read):
    with pytest.warns(jp.JaxpopWarning, match="taken for a row name"):
        assert read("N P\n1 1.5 2000\n2 -0.25 30\n") == EXPECTED
    for unsure in ("t,N\n1,2,5\n2,3,5\n", "N P\n7 1 2\n9 3 4\n"):
        with pytest.raises(jp.InputError):
            read(unsure)


def test_a_repeated_heading_matters_only_if_it_is_asked_for(read):
    text = "N,sd,P,sd\n1.5,1,2000,2\n-0.25,1,30,2\n"
    assert read(text, names=["N", "P"]) == read(text, ["N", "P"]) == EXPECTED
    for options in ({}, {"names": ["sd"]}, {"columns": "N", "where": {"sd": 1}}):
        with pytest.raises(jp.InputError, match="two columns are called 'sd'"):
            read(text, **options)


def test_a_cell_of_100_000_digits_is_refused(read):
    with pytest.raises(jp.InputError, match="is not a number"):
        read("a,b\n1," + "1" * 100_000 + "x\n2,3\n", ["b"])
