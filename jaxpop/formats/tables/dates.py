"""Dates as they are written in tables. A whole column is read in one way, or not at all."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from jaxpop.doubts import warn
from jaxpop.errors import InputError
from jaxpop.formats.tables.numerals import Cell, CellError, is_missing
from jaxpop.formats.tables.spellings import DateOrder, WrittenDate, written_date

DAY = np.timedelta64(1, "D")
MOMENT = "datetime64[us]"

_SAMPLE = 200  # cells, from which a column is told to be one of dates
_LATEST_SHORT_YEAR = 2040  # so that 44 is 1944, where the long records of measles begin
_COMPACT_YEARS = (1600, 2200)  # outside which eight digits are a count
_EXCEL_ZERO = np.datetime64("1899-12-30", "us")
_EXCEL_DAYS = (10_000, 60_000)  # from 1927 to 2064
_LEAP_WEEK = 53
_SEASON = re.compile(r"\d\d(\d\d)[-/–](\d\d)")
_COMPACT = re.compile(r"(\d{4})(0[1-9]|1[0-2])([0-2]\d|3[01])")
_ONLY_DATES = re.compile(r"date|datum|fecha", re.IGNORECASE)
_DATE_HEADING = re.compile(rf"{_ONLY_DATES.pattern}|^data$|day|time|^t$", re.IGNORECASE)
_PERIOD_HEADINGS = {  # by the letter that 2024-1 leaves out
    "h": re.compile(r"semest|half.?year|halbjahr", re.IGNORECASE),
    "w": re.compile(r"week|woche|sem[ae]|mmwr|(?<![a-z])(wk|kw|ew)(?![a-z])", re.IGNORECASE),
    "q": re.compile(r"quart|trimest|kwartaal", re.IGNORECASE),
}


class Dates(NamedTuple):
    """As datetime64, with NaT for what is missing. A day is taken as a moment, and so ends where it starts."""

    starts: np.ndarray
    ends: np.ndarray  # of a week, a month or a quarter

    def take(self, rows: np.ndarray) -> "Dates":
        return Dates(self.starts[rows], self.ends[rows])


def holds_dates(cells: Sequence[Cell], heading: str) -> bool:
    """Whether at least half of what the column holds has the form of a date."""
    filled = list(itertools.islice(itertools.filterfalse(is_missing, _spelled_out(cells, heading)), _SAMPLE))
    period = _period_of(heading)
    seasons = [_SEASON.fullmatch(str(cell)) for cell in filled]
    if len(set(filled)) > 1 and all(found and int(found[2]) == (int(found[1]) + 1) % 100 for found in seasons):
        return False  # 2002/03 beside 2003/04
    return bool(filled) and 2 * sum(written_date(cell, period) is not None for cell in filled) >= len(filled)


def _period_of(heading: str) -> str:
    return next((letter for letter, pattern in _PERIOD_HEADINGS.items() if pattern.search(heading)), "")


def _spelled_out(cells: Sequence[Cell], heading: str) -> Sequence[Cell]:
    """20200130 is a date only under a heading that says so, and among its like."""
    if not _DATE_HEADING.search(heading):
        return cells
    texts = [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in cells]
    found = (_COMPACT.fullmatch(text) for text in texts if not is_missing(text))
    if not all(match and _COMPACT_YEARS[0] <= int(match[1]) <= _COMPACT_YEARS[1] for match in found):
        return cells
    return [_COMPACT.sub(r"\1-\2-\3", text) for text in texts]


def read_dates(cells: Sequence[Cell], heading: str, order: DateOrder | None = None) -> Dates:
    cells = _spelled_out(cells, heading)
    period = _period_of(heading)
    written = {cell: written_date(cell, period) for cell in dict.fromkeys(cells) if not is_missing(cell)}
    known = {cell: own for cell, own in written.items() if own is not None}
    try:
        for cell in (cell for cell in written if cell not in known):
            raise _Fault(cell, "is not a date like the others. Write it as they are, with its year, or as 2024-01-31.")
        _refuse_days_without_years(known)
        days = _only_reading(known, order)
    except _Fault as fault:
        raise CellError(list(cells).index(fault.cell), f"{fault.cell!r:.40} {fault}") from None
    clocks = np.array([own.clock for own in known.values()])
    if len(set(clocks)) > 1:  # one count a day stays a day apart when the clocks change
        clocks -= [own.zone for own in known.values()]
    starts = days + np.round(1e6 * clocks).astype("timedelta64[us]")
    weeks, months = np.array([(own.weeks, own.months) for own in known.values()], int).reshape(-1, 2).T
    ends = np.where(months > 0, days.astype("datetime64[M]") + months.astype("m8[M]"), starts + 7 * weeks * DAY)
    _doubt_lost_week(days[weeks > 0], heading)
    by_cell = (dict(zip(known, moments)) for moments in (starts, ends))
    return Dates(*(np.array([own.get(cell) for cell in cells], MOMENT) for own in by_cell))


class _Fault(InputError):
    def __init__(self, cell: Cell, text: str) -> None:
        super().__init__(text)
        self.cell = cell


def _refuse_days_without_years(written: dict[Cell, WrittenDate]) -> None:
    """Jan-20 is a month of 2020 beside Feb-20, and a day beside Jan-21."""
    short = {
        cell: own.readings["dmy"]
        for cell, own in written.items()
        if own.short_year and len(re.findall(r"\d+", str(cell))) == 1
    }
    years, months = ({date[place] for date in short.values()} for place in (0, 1))
    if short and len(years) >= len(months) and all(1 <= year <= 31 for year in years):
        raise _Fault(next(iter(short)), "could be a day or a month. Write the date with its year in four digits.")


def _doubt_lost_week(mondays: np.ndarray, heading: str) -> None:
    """The American epidemiological (MMWR) calendar has its week 53 in other years than the ISO one."""
    mondays = np.unique(mondays)
    for skipped in (mondays[:-1] + 7 * DAY)[np.diff(mondays) == 14 * DAY].tolist():
        year, week, _ = skipped.isocalendar()
        if week == _LEAP_WEEK:
            warn(
                f"The column {heading!r} is read as ISO weeks, but lacks week 53 of {year}, so the weeks on either "
                "side are 14 days apart. If they are MMWR or other weeks, write the first day of each as a date."
            )


def _only_reading(written: dict[Cell, WrittenDate], order: DateOrder | None) -> np.ndarray:
    readings = {}
    faults = []
    for candidate in [order] if order else get_args(DateOrder):
        try:
            readings[candidate] = _days(written, candidate)
        except _Fault as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: list(written).index(fault.cell))
    if "ymd" in readings and len(written) and _is_far_fetched(readings, "-" in str(next(iter(written)))):
        del readings["ymd"]
    first, *others = readings.values()
    if len(differ := np.flatnonzero(np.any([days != first for days in others], axis=0))):
        place = differ[0]
        dates = dict.fromkeys(f"{days[place].item().day} {days[place].item():%B %Y}" for days in readings.values())
        fixes = " or ".join(f'dates="{name}"' for name in readings)
        raise _Fault(
            list(written)[place],
            f"could be {' or '.join(dates)}: the order of day and month is ambiguous. Say which it is, with {fixes} "
            "in jp.read_table or in the study's table.",
        )
    return first


def _is_far_fetched(readings: dict[str, np.ndarray], has_hyphens: bool) -> bool:
    """30/01/20 can nearly always be read with its year first, which is not worth asking about if it scatters the dates.

    With hyphens that order is common, so there it must also disorder them.
    """
    tightest = min(readings.values(), key=np.ptp)
    is_wider = np.ptp(readings["ymd"]) > np.ptp(tightest)
    return bool(is_wider and (not has_hyphens or (_is_sorted(tightest) and not _is_sorted(readings["ymd"]))))


def _is_sorted(days: np.ndarray) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())


def _days(written: dict[Cell, WrittenDate], order: str) -> np.ndarray:
    short = [own.readings[order][0] for own in written.values() if own.short_year and order in own.readings]
    latest = _latest_year(short)
    days = []
    for cell, own in written.items():
        try:
            year, month, day = own.readings[order]
            days.append(datetime.date(latest - (latest - year) % 100 if own.short_year else year, month, day))
        except (KeyError, ValueError):
            raise _Fault(cell, "is no date in the calendar, if it is read like the others. Correct it.") from None
    return np.array(days, "datetime64[D]")


def _latest_year(short: Sequence[int]) -> int:
    """Of these two-digit years, in the centuries that keep them closest together."""
    years = np.unique(short or [0])
    last = years[np.diff(years, append=years[0] + 100).argmax()]
    return int(_LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - last) % 100)


def from_excel(numbers: np.ndarray, heading: str) -> np.ndarray | None:
    """The dates, if these are the day numbers that Excel shows where a date has lost its format."""
    known = numbers[~np.isnan(numbers)]
    if not _ONLY_DATES.search(heading) or not ((known > _EXCEL_DAYS[0]) & (known < _EXCEL_DAYS[1])).all():
        return None
    return _EXCEL_ZERO + np.round(numbers * (DAY / np.timedelta64(1, "s"))).astype("timedelta64[s]")


def days_since_first(moments: np.ndarray) -> np.ndarray:
    known = moments[~np.isnat(moments)]
    return (moments - known.min()) / DAY if len(known) else np.full(len(moments), np.nan)
