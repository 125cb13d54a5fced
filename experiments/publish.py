"""Bring a docs page up to date with an experiment's output."""

import re
from pathlib import Path

from PIL import Image

_TABLE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_FIGURE = re.compile(r"\]\((figures/[a-z]+-([^)/]+\.png))\)")


def publish(folder: Path, page: Path) -> None:
    """Fill each `<!-- table: NAME -->` block from NAME.md, and each `figures/PAPER-NAME.png` from NAME.png."""
    text = page.read_text("utf-8")
    filled = _TABLE.sub(lambda block: f"{block[1]}\n{(folder / f'{block[2]}.md').read_text('utf-8')}\n{block[3]}", text)
    (page.parent / "figures").mkdir(exist_ok=True)
    for link, name in _FIGURE.findall(text):
        with Image.open(folder / name) as image:  # a palette makes the file a third of the size
            image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
                page.parent / link, optimize=True
            )
    page.write_text(filled, "utf-8")
