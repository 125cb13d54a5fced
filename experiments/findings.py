"""What an experiment writes: figures, tables, and a verdict on each of its paper's claims."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxpop.formats.tables.csv_writer import write_csv

VERDICTS = {True: "reproduces", False: "differs", None: "unresolved"}


def shown(value: Any, digits: int = 6) -> str:
    """Text as it is, and one or more numbers to so many significant digits."""
    if isinstance(value, str):
        return value
    numbers = np.ravel(value).tolist()
    return ", ".join(f"{n:,}" if isinstance(n, int) else "-" if np.isnan(n) else f"{n:.{digits}g}" for n in numbers)


def deviation(printed: Sequence[str], ours: Any) -> np.ndarray:
    """How far each value is from the printed one, in units of its last digit. Papers both round and truncate."""
    units = np.array([10.0 ** -len(text.partition(".")[2]) for text in printed])
    return np.abs(np.asarray(ours) - np.array(printed, float)) / units


class Findings:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.claims = []
        folder.mkdir(parents=True, exist_ok=True)

    def claim(self, statement: str, paper: str, ours: Any, holds: Any) -> None:
        """`holds` is None if the computation cannot tell."""
        self.claims.append((statement, paper, shown(ours), VERDICTS[None if holds is None else bool(holds)]))

    def digits(self, statement: str, printed: str, ours: Any) -> None:
        """A claim that holds if every printed digit does."""
        numbers = printed.split(", ")
        digits = max(len(text.replace(".", "").lstrip("-0")) for text in numbers)
        self.claim(statement, printed, shown(ours, max(digits + 1, 4)), (deviation(numbers, ours) < 1).all())

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Write NAME.csv and NAME.md, and print the latter."""
        rows = list(rows)
        write_csv(self.folder / f"{name}.csv", header, rows)
        lines = [header, ["---"] * len(header), *([shown(cell) for cell in row] for row in rows)]
        text = "".join("| " + " | ".join(line).replace("*", r"\*") + " |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text, "utf-8")
        print(text, flush=True)

    @contextlib.contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1, width: float = 4.2, **options: Any) -> Iterator[Any]:
        """The axes of NAME.png, each `width` inches wide."""
        figure = Figure(figsize=(width * columns, 3.3 * rows), layout="constrained")
        yield figure.subplots(rows, columns, **options)
        figure.savefig(self.folder / f"{name}.png", dpi=100)

    def finish(self) -> None:
        self.table("verdicts", ("Claim", "Paper", "Ours", "Verdict"), self.claims)
