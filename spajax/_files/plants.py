"""Plants from files, taken as people save them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._problem.limits import MAX_SIGNALS
from .._systems.arguments import as_array
from .._systems.convert import zoh
from .._systems.plant import Plant
from .matlab import read_mat
from .npz import read_npz
from .text import read_text

MAX_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 32 * 2**20

_MATRICES = ("A", "B", "Bw", "C", "D", "Dzw", "Cy", "Dyw", "Dyu")
_FIELDS = {name.lower(): name for name in (*_MATRICES, "dt", "Ts")}
_SENSORS = ("Cy", "Dyw", "Dyu")


def read_plant(
    path: Path, note: Callable[[str], None], *, sample: float | None, state_feedback: bool
) -> Plant:
    """`note` hears of all that is ignored or assumed. `sample` marks the file as continuous."""
    variables = _read_variables(path)
    try:
        fields, ignored = _match(variables)
        if state_feedback:
            ignored += [name for name in _SENSORS if fields.pop(name, None) is not None]
        if ignored:
            shown = ", ".join(name if name.isprintable() else repr(name) for name in ignored[:40])
            note(f"{path}: ignoring {shown}" + (" and more" if len(ignored) > 40 else ""))
        arrays = {name: _as_numbers(value, name) for name, value in fields.items()}
        arrays = {name: array for name, array in arrays.items() if array.size}
        if missing := [name for name in ("A", "B") if name not in arrays]:
            raise ValueError(f"{missing[0]} is missing. Give at least A and B, as in x+ = Ax + Bu.")
        dt = _sample_time(arrays, sample)
        if dt is None:
            note(f"{path}: no dt or Ts, so the plant is taken as discrete with dt = 1")
        plant = Plant(**_oriented(arrays), dt=sample or dt or 1.0)
        return plant if sample is None else _sampled(plant)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _read_variables(path: Path) -> dict[str, Any]:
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
        return read_npz(path, limit, lambda name: _field(name) is not None)
    return read_text(path, suffix[1:].upper())


def _field(name: str) -> str | None:
    return _FIELDS.get(name.strip().lower())


def _match(variables: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The plant's fields, from the top level or one struct, and the names of all else."""

    def has_plant(value: Any) -> bool:
        return isinstance(value, dict) and any(_field(name) == "A" for name in value)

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
        has_time = any(_field(name) in ("dt", "Ts") for name in variables[struct])
        outside = () if has_time else ("dt", "Ts")
        entries = [(label, n if _field(n) in outside else "", v) for label, n, v in entries]
        entries += [(f"{struct}.{name}", name, value) for name, value in variables[struct].items()]

    fields, ignored = {}, []
    for label, name, value in entries:
        field = _field(name)
        rivals = [other for _, other, _ in entries if field and _field(other) == field]
        if field is None or (field in rivals and name != field):
            ignored.append(label)
        elif len(rivals) > 1 and name != field:
            raise ValueError(f"{' and '.join(rivals)} could each be {field}. Remove or rename one.")
        elif value is not None:
            fields[field] = value
    return fields, ignored


def _as_numbers(value: Any, name: str) -> np.ndarray:
    size = max(getattr(value, "shape", [len(value) if isinstance(value, list) else 0]), default=0)
    if size > MAX_SIGNALS:
        raise ValueError(
            f"{name} has {size} rows or columns, past the limit of {MAX_SIGNALS}. Reduce the model."
        )
    try:
        return np.asarray(as_array(value, name))
    except TypeError:
        raise ValueError(
            f"{name} holds text, empty entries or cells. Write plain numbers, without quotes."
        ) from None


def _sample_time(arrays: dict[str, np.ndarray], sample: float | None) -> float | None:
    stated = {name: arrays.pop(name) for name in ("dt", "Ts") if name in arrays}
    times = {float(value) for array in stated.values() for value in array.ravel()}
    if len(times) > 1:
        raise ValueError(f"{' and '.join(stated)}: there are several sample times. Keep one.")
    dt = times.pop() if times else None
    if dt == 0 and sample is None:
        raise ValueError(
            "the sample time is 0, so the plant is continuous. Sample it with --sample DT."
        )
    if dt and sample is not None:
        raise ValueError(f"the plant is already discrete, with dt = {dt:g}. Drop --sample.")
    # MATLAB writes −1 for a discrete system with no sample time.
    return 1.0 if dt == -1 else sample or dt


def _oriented(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """MATLAB has no 1-D arrays, so a row or column that cannot be meant as such is a vector."""
    n = len(np.atleast_1d(arrays["A"]))

    def orient(name: str, array: np.ndarray) -> np.ndarray:
        if array.ndim != 2 or 1 not in array.shape or name == "A":
            return array
        if array.size == 1:
            return array.reshape(())
        return array.ravel() if n > 1 or name.startswith("D") else array

    return {name: orient(name, array) for name, array in arrays.items()}


def _sampled(P: Plant) -> Plant:
    held, p = zoh((P.A, jnp.hstack([P.B, P.Bw]), P.C), P.dt), P.B.shape[1]
    sensors = {name: getattr(P, name) for name in _SENSORS}
    return Plant(held.A, held.B[:, :p], held.B[:, p:], P.C, P.D, Dzw=P.Dzw, **sensors, dt=P.dt)
