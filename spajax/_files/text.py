"""Variables from JSON and TOML files."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, language: str) -> dict[str, Any]:
    text = _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    try:
        if language == "TOML":
            return tomllib.loads(text)
        variables = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid {language}: {error}. Write matrices as in [[1, 0.1], [0, 1]]."
        ) from None
    if not isinstance(variables, dict):
        raise ValueError(f'{path} must hold one object, as in {{"A": [[0.9]], "B": [[1]]}}.')
    return variables


def _decode(data: bytes) -> str:
    """Names and numbers are ASCII, so a legacy code page can only garble comments."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x00\x1a")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, value in pairs:
        if variables.setdefault(name, value) is not value and variables[name] != value:
            raise ValueError(f"{name!r} is given twice")
    return variables
