"""Variables from JSON and TOML files."""

import codecs
import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What comes with text that is copied from a web page or a paper, by Unicode category.
_LOOKALIKES = {
    **dict.fromkeys(("Zs", "Zl", "Zp"), "Replace it with a plain space"),
    **dict.fromkeys(("Pd", "Sm"), "Write numbers as in -1.5e-3"),
    **dict.fromkeys(("Pi", "Pf"), 'Replace it with a plain "'),
    "Cf": "It is invisible: type the line again",
}


def read_text(path: Path, language: str) -> dict[str, Any]:
    text = _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    try:
        if language == "TOML":
            return tomllib.loads(text)
        variables = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        fault = _cause(text, error) or f"{error}. Write matrices as in [[1, 0.1], [0, 1]]."
        raise ValueError(f"{path} is not valid {language}: {fault}") from None
    if not isinstance(variables, dict):
        raise ValueError(f'{path} must hold one object, as in {{"A": [[0.9]], "B": [[1]]}}.')
    return variables


def _decode(data: bytes) -> str:
    """Names and numbers are ASCII, so a legacy code page can only garble comments."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def _cause(text: str, error: Exception) -> str | None:
    """What is at the place where the parser stopped, if its own message would not help."""
    if not (place := re.search(r"line (\d+),? column (\d+)", str(error))):
        return None
    line, column = map(int, place.groups())
    lines = text.split("\n")
    before = "".join([*lines[: line - 1], lines[line - 1][: column - 1]]).rstrip()
    rest = lines[line - 1][column - 1 :]
    if rest.startswith("```"):
        return f"line {line} is a Markdown fence. Remove it."
    if isinstance(error, json.JSONDecodeError):
        if rest.startswith(("//", "/*", "#")):
            return f"line {line} has a comment. Remove it, or use TOML."
        if "trailing comma" in error.msg or (before[-1:] == "," and rest.startswith(("]", "}"))):
            return f"line {line} ends a list with a comma. Remove the comma."
        if "escape" in error.msg:
            return f"line {line} has a stray backslash. Double it, and save the file as UTF-8."
    # A parser may point at the start of a value, and not at the fault within it.
    for character in re.split("[#,]", rest)[0]:
        remedy = _LOOKALIKES.get(unicodedata.category(character))
        if remedy and not character.isascii():
            name = unicodedata.name(character).lower()
            return f"line {line} has a {name} (U+{ord(character):04X}). {remedy}."
    return None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, value in pairs:
        if variables.setdefault(name, value) is not value and variables[name] != value:
            raise ValueError(f"{name!r} is given twice")
    return variables
