"""Markdown tables of results, and their places in the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

MANUAL = Path(__file__).parent.parent / "docs"


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A short row is filled with empty cells."""

    def line(cells: Sequence[Any]) -> str:
        return "| " + " | ".join([*map(str, cells), *[""] * (len(header) - len(cells))]) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def publish(page: str, parts: dict[str, str], manual: Path = MANUAL) -> None:
    """Puts each part between the page's lines <!-- its name --> and <!-- end -->."""
    text = (manual / page).read_text()
    for name, part in parts.items():
        place = re.search(rf"^<!-- {name} -->\n(.*?)^<!-- end -->", text, re.MULTILINE | re.DOTALL)
        if place is None:
            raise ValueError(
                f"{page} has no place for {name}. Add <!-- {name} --> and <!-- end -->."
            )
        text = f"{text[: place.start(1)]}{part}\n{text[place.end(1) :]}"
    (manual / page).write_text(text)
