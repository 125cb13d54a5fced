"""The ways in which one date is written."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

from jaxpop.formats.tables.numerals import Cell

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
"""Of the day, month and year in a date such as 01/02/03."""
_MONTH_NAMES = (  # in English, German, French, Spanish, Portuguese, Italian and Dutch, without accents
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}

_LONGEST_DATE = 100  # characters. The patterns below take quadratic time or more on a long run of digits.

_CLOCK = re.compile(
    r"(?:t|[,:]? ?(?:at )?)(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:del?|of)\b")
_PERIOD = re.compile(r"(\d{4})[- ]?([wmqh])(\d\d?)(?:-([1-7]))?")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_FIELDS = re.compile(r"(\d+|[a-z]+)[-/., 年]*(\d+|[a-z]+)(?:[-/., 月]*(\d+))?[.日月]?")


class WrittenDate(NamedTuple):
    """The year, month and day under each order that the text allows."""

    readings: dict[str, tuple[int, int, int]]
    short_year: bool = False
    clock: float = 0.0  # seconds since midnight
    zone: float = 0.0  # seconds ahead of UTC
    weeks: int = 0  # that it lasts
    months: int = 0


def _in_any_order(year: int, month: int, day: int, short_year: bool = False) -> WrittenDate:
    return WrittenDate(dict.fromkeys(get_args(DateOrder), (year, month, day)), short_year)


def _month(year: int, month: int, months: int = 1, short_year: bool = False) -> WrittenDate:
    return _in_any_order(year, month, 1, short_year)._replace(months=months)


def written_date(cell: Cell, period: str = "") -> WrittenDate | None:
    """None if the cell does not have the form of a date. 2024-1 is a month, unless another `period` is meant."""
    if not isinstance(cell, str) or len(cell) > _LONGEST_DATE or not any(map(str.isdigit, cell)):
        return None
    text = unicodedata.normalize("NFKD", cell.casefold().replace("–", "-"))
    text = " ".join("".join(c for c in text if not unicodedata.combining(c)).split())
    clock = _CLOCK.search(text)
    day = _day(_WEEKDAY.sub("", text[: clock.start()] if clock else text).strip(), period)
    if day is None or clock is None:
        return day
    hour, minute, second, half, sign, zone_hour, zone_minute = clock.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    zone = (3600 * int(zone_hour) + 60 * int(zone_minute)) * (-1 if sign == "-" else 1)
    return day._replace(clock=3600 * hours + 60 * int(minute) + float(second.replace(",", ".")), zone=zone)


def _day(text: str, letter: str) -> WrittenDate | None:
    digits_of_period = r"\d\d?" if letter == "w" else r"\d"  # a quarter may also go by its month, as in 2024-04
    spelled = re.sub(rf"^(\d{{4}})[-/]({digits_of_period})$", rf"\1{letter}\2", text) if letter else text
    if period := _PERIOD.fullmatch(spelled):
        year, number = int(period[1]), int(period[3])
        if months := _MONTHS_IN.get(period[2]):
            return _month(year, months * (number - 1) + 1, months)
        with contextlib.suppress(ValueError):
            day = datetime.date.fromisocalendar(year, number, int(period[4] or 1))
            return _in_any_order(day.year, day.month, day.day)._replace(weeks=int(not period[4]))
        return WrittenDate({})
    found = _FIELDS.fullmatch(" ".join(_FILLERS.sub("", text).split()))
    fields = [field for field in found.groups() if field] if found else []
    if re.findall(r"\d+|[a-z]+", found[0] if found else "") != fields or not fields:
        return None
    digits = [field for field in fields if field.isdigit()]
    if len(digits) == len(fields):
        return _in_digits(text, digits)
    month = _MONTHS.get("".join(field for field in fields if not field.isdigit()))
    return None if month is None else _with_month(month, digits, fields[0].isdigit())


def _in_digits(text: str, fields: Sequence[str]) -> WrittenDate | None:
    widths = [len(field) for field in fields]
    first, second, *rest = map(int, fields)
    if not rest:  # a month, unless it is a decimal number or a season such as 2019-20
        if re.search("[., ]", text) or sorted(widths) not in ([1, 4], [2, 4]) or not 1 <= min(first, second) <= 12:
            return None
        return _month(max(first, second), min(first, second))
    (third,) = rest
    if "," in text or not re.search("[-/.年]", text) or widths[1] > 2:
        return None
    if widths[0] == 4:
        return _in_any_order(first, second, third) if widths[2] <= 2 else None
    if widths[0] > 2 or widths[2] not in (2, 4):
        return None
    readings = {"dmy": (third, second, first), "mdy": (third, first, second)}
    return WrittenDate(readings | ({"ymd": (first, second, third)} if widths[::2] == [2, 2] else {}), widths[2] == 2)


def _with_month(month: int, fields: Sequence[str], digits_first: bool) -> WrittenDate | None:
    widths = [len(field) for field in fields]
    numbers = [int(field) for field in fields]
    if widths == [4] or (widths == [2] and not digits_first):
        return _month(numbers[0], month, short_year=widths == [2])
    if widths in ([4, 1], [4, 2]):
        return _in_any_order(numbers[0], month, numbers[1])
    if len(widths) == 2 and widths[0] <= 2 and widths[1] in (2, 4):
        return _in_any_order(numbers[1], month, numbers[0], widths[1] == 2)
    return None


def is_date(cell: Cell) -> bool:
    return written_date(cell) is not None
