"""The variables of a model's file, taken as people save them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._systems.arguments import as_numbers
from .matlab import read_mat
from .npz import read_npz
from .text import read_text

MAX_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 32 * 2**20
TIMES = ("dt", "Ts")

Note = Callable[[str], None]


def read_variables(path: Path, names: Sequence[str]) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name.")
    if suffix not in (".mat", ".npz", ".json", ".toml"):
        raise ValueError(f"{path} has an unknown type. Name it .mat, .npz, .json or .toml.")
    limit, size = MAX_BYTES if suffix in (".mat", ".npz") else MAX_TEXT_BYTES, path.stat().st_size
    if size > limit:
        raise ValueError(
            f"{path} is past the limit of {limit >> 20} MiB. Save the plant alone, as .npz."
        )
    if size == 0:
        raise ValueError(f"{path} is empty. Save the plant again.")
    if suffix == ".mat":
        return read_mat(path, limit)
    if suffix == ".npz":
        return read_npz(path, limit, lambda name: _field(name, names) is not None)
    return read_text(path, suffix[1:].upper())


def _field(name: str, names: Sequence[str]) -> str | None:
    return next((field for field in names if field.lower() == name.strip().lower()), None)


def match(variables: dict[str, Any], names: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Those `names`, from the top level or one struct, and the labels of all else."""

    def field_of(name: str) -> str | None:
        return _field(name, names)

    def has_plant(value: Any) -> bool:
        return isinstance(value, dict) and any(field_of(name) == "A" for name in value)

    structs = [name for name, value in variables.items() if has_plant(value)]
    if len(structs) + has_plant(variables) > 1:
        places = structs + ["the top level"] * has_plant(variables)
        raise ValueError(
            f"there is a plant in each of {', '.join(places)}. Keep one; in MATLAB, "
            f"save('plant.mat', '-struct', '{structs[0]}')."
        )
    entries = [(name, name, value) for name, value in variables.items() if name not in structs]
    for struct in structs:
        # Beside a struct, only a sample time that it lacks can be the plant's.
        has_time = any(field_of(name) in TIMES for name in variables[struct])
        outside = () if has_time else TIMES
        entries = [(label, n if field_of(n) in outside else "", v) for label, n, v in entries]
        entries += [(f"{struct}.{name}", name, value) for name, value in variables[struct].items()]

    fields, ignored = {}, []
    for label, name, value in entries:
        field = field_of(name)
        rivals = [other for _, other, _ in entries if field and field_of(other) == field]
        if field is None or (field in rivals and name != field):
            ignored.append(label)
        elif len(rivals) > 1 and name != field:
            raise ValueError(f"{' and '.join(rivals)} could each be {field}. Remove or rename one.")
        elif value is not None:
            fields[field] = value
    return fields, ignored


def note_ignored(path: Path, ignored: list[str], note: Note) -> None:
    if ignored:
        shown = ", ".join(name if name.isprintable() else repr(name) for name in ignored[:40])
        note(f"{path}: ignoring {shown}" + (" and more" if len(ignored) > 40 else ""))


def as_plain_numbers(value: Any, name: str) -> np.ndarray:
    try:
        return as_numbers(value, name)
    except TypeError:
        raise ValueError(
            f"{name} holds text, empty entries or cells. Write plain numbers, without quotes."
        ) from None


def require_dynamics(fields: dict[str, Any]) -> None:
    if missing := [name for name in ("A", "B") if name not in fields]:
        raise ValueError(f"{missing[0]} is missing. Give at least A and B, as in x+ = Ax + Bu.")


def take_sample_time(arrays: dict[str, Any]) -> float | None:
    """Removes it from `arrays`. It is 0 for a continuous model, and None if none is stated."""
    stated = {name: arrays.pop(name) for name in TIMES if name in arrays}
    times = {float(value) for array in stated.values() for value in np.ravel(array)}
    if len(times) > 1:
        raise ValueError(f"{' and '.join(stated)}: there are several sample times. Keep one.")
    dt = times.pop() if times else None
    # MATLAB writes −1 for a discrete system with no sample time.
    return 1.0 if dt == -1 else dt
