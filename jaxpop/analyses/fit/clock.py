"""The times of the data: which column holds them, what their dates mean, and when the model starts."""

import datetime
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.tables.dates import DAY, read_dates
from jaxpop.formats.tables.table import Table
from jaxpop.formats.text import match_name
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

TimeUnit: TypeAlias = Literal["day", "week", "month", "year"]
Moment: TypeAlias = float | str | datetime.date | np.datetime64
"""A time as the data count it, or a date."""

TIME = ("time", "t")

_DAYS = {"day": 1, "week": 7, "month": 365.2425 / 12, "year": 365.2425}
_OTHER_CLOCKS = ("date", "day", "days", "week", "weeks", "month", "months", "year", "years", "hour", "hours")
_FAR_FROM_ZERO = 3  # times the data's own span: a later first time is probably a year, and needs an origin
_CODED_YEARS = (1800, 2200)
_WHOLE_STEP = 1e-9  # the round-off allowed in a map's times
_NEAR_A_STEP = 0.25  # within which a date counts as at that step, since months differ and a yearly count shifts


def clock_of(table: Table, model: Model) -> str:
    """The name of the column of times."""
    names = [*table, *table.labels, *table.passed_over]
    free = [name for name in names if name not in model.state]
    others = [name for name in dict.fromkeys(free) if name.casefold() in _OTHER_CLOCKS]
    dated = [name for name in others if name in table.dates or name.casefold() == "date"]
    exact = [name for name in TIME if name in names]
    for found in (exact[:1], list(filter(None, [match_name("time", free)])), dated, list(table.dates), others):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"The data need a column named 'time', or one column of dates. They have: {', '.join(names) or 'none'}. "
        "Say which holds the times, with time_column=."
    )


def refuse_codes(name: str, times: np.ndarray) -> None:
    """201952 is followed by 202001."""
    year, part = np.divmod(np.unique(times[~np.isnan(times)]), 100)
    is_code = (year > _CODED_YEARS[0]) & (year < _CODED_YEARS[1]) & np.isin(part, range(1, 54))
    if is_code.all() and len(np.unique(year)) > 1 and (np.diff(part) == 1).any():
        raise InputError(
            f"The column {name!r} seems to hold years with their week or month, such as {year[0]:.0f}{part[0]:02.0f}. "
            "Write weeks as 2020-W01 and months as 2020-01, or give the time since the start."
        )


class Clock(NamedTuple):
    """Counts dates from the `first`, in units of so many `days`. Without a first date, times are as in the data."""

    first: np.datetime64 | None
    days: float
    in_steps: bool

    @classmethod
    def of(cls, model: Model, dates: np.ndarray | None, unit: TimeUnit | None) -> "Clock":
        if unit is not None and (not isinstance(unit, str) or unit not in _DAYS):
            raise unknown_name(unit, _DAYS, "time_unit")
        known = np.unique(dates[~np.isnat(dates)]) if dates is not None else np.zeros(0)
        if unit is not None and not len(known):
            raise InputError("time_unit= says how to count dates, and the data's times are numbers. Leave it out.")
        if unit is None and model.kind == "map" and len(known) > 1 and np.diff(known).min() >= _DAYS["week"] * DAY:
            raise InputError(
                'The dates are a week or more apart. Say how long a step of the map is, with time_unit="day", "week", '
                '"month" or "year".'
            )
        return cls(known[0] if len(known) else None, _DAYS[unit or "day"], model.kind == "map")

    def times(self, dates: np.ndarray) -> np.ndarray:
        times = (dates - self.first) / DAY / self.days
        return np.where(self.in_steps & (np.abs(times - times.round()) < _NEAR_A_STEP), times.round(), times)

    def dates(self, times: np.ndarray) -> np.ndarray:
        seconds = np.round(times * self.days * (DAY / np.timedelta64(1, "s"))).astype("timedelta64[s]")
        return (self.first + seconds).astype("datetime64[s]")

    def time(self, name: str, moment: Moment) -> float:
        if not isinstance(moment, str | datetime.date | np.datetime64):
            if (number := as_numbers(name, moment)).ndim:
                raise InputError(f"{name} must be one time, not {moment!r:.60}.")
            return float(number)
        if self.first is None:
            raise InputError(f"{name} is {moment!r}, but the data's times are numbers. Give a number.")
        try:
            return float(self.times(read_dates([str(moment)], name).starts)[0])
        except InputError:
            raise InputError(f'{name} must be a number or a date such as "2024-01-31", not {moment!r:.60}.') from None

    def origins(self, times: np.ndarray, origin: Moment | None) -> np.ndarray:
        """When the model starts, for each row of rising `times`."""
        first = times[:, 0]
        span = times[:, -1] - first
        if origin is None and (far := (first < 0) | ((first > _FAR_FROM_ZERO * span) & (span > 0))).any():
            begin, end = times[far.argmax(), [0, -1]]
            fix = '"first" if it starts at each group\'s' if len(times) > 1 else f"{begin:g} if it starts at the"
            raise InputError(
                f"The data run from {begin:g} to {end:g}, and the model starts at 0. Give origin={fix} first row, or "
                "else the time at which it does."
            )
        is_first = isinstance(origin, str) and origin == "first"
        start = first if is_first else np.full(len(times), self.time("origin", 0 if origin is None else origin))
        if (start > first).any():
            raise InputError(f"origin must be one time, no later than the first in the data, {first.min():g}.")
        steps = times - start[:, None]
        if self.in_steps and (np.abs(steps - steps.round()) > _WHOLE_STEP).any():
            fix = "Give whole numbers, counted from origin=" if self.first is None else "Give another time_unit="
            raise InputError(f"The times of a map count its steps. {fix}.")
        return start
