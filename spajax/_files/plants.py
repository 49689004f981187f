"""Plants from files."""

import os
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._problem.limits import MAX_SIGNALS
from .._systems.discretize import zoh
from .._systems.plant import Plant
from .variables import (
    TIMES,
    Note,
    as_plain_numbers,
    match,
    note_ignored,
    read_variables,
    require_dynamics,
    take_sample_time,
)

_SENSORS = ("Cy", "Dyw", "Dyu")
_NAMES = ("A", "B", "Bw", "C", "D", "Dzw", *_SENSORS, *TIMES)


def read_plant(
    path: str | os.PathLike[str], *, sample: float | None = None, state_feedback: bool = False
) -> Plant:
    """Reads a plant as the command does, and warns of all that is ignored or assumed.

    Args:
        path: A .mat, .npz, .json or .toml file.
        sample: The sample time with which to sample a continuous plant.
        state_feedback: Whether to leave out the file's measurement.

    Returns:
        A discrete `Plant`.

    Example:
        >>> np.savez("plant.npz", A=[[1, 0.1], [0, 1]], B=[0.005, 0.1], Ts=0.1)
        >>> spajax.read_plant("plant.npz").dt
        0.1
    """
    return plant_in(Path(path), warnings.warn, sample=sample, state_feedback=state_feedback)


def plant_in(path: Path, note: Note, *, sample: float | None, state_feedback: bool) -> Plant:
    """`note` hears of all that is ignored or assumed. `sample` marks the file as continuous."""
    variables = read_variables(path, _NAMES)
    try:
        fields, ignored = match(variables, _NAMES)
        if state_feedback:
            ignored += [name for name in _SENSORS if fields.pop(name, None) is not None]
        note_ignored(path, ignored, note)
        arrays = {name: _as_numbers(value, name) for name, value in fields.items()}
        arrays = {name: array for name, array in arrays.items() if array.size}
        require_dynamics(arrays)
        dt = _sample_time(arrays, sample)
        if dt is None:
            note(f"{path}: no dt or Ts, so the plant is taken as discrete with dt = 1")
        plant = Plant(**_oriented(arrays), dt=sample or dt or 1.0)
        return plant if sample is None else _sampled(plant)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _as_numbers(value: Any, name: str) -> np.ndarray:
    size = max(getattr(value, "shape", [len(value) if isinstance(value, list) else 0]), default=0)
    if size > MAX_SIGNALS:
        raise ValueError(
            f"{name} has {size} rows or columns, past the limit of {MAX_SIGNALS}. Reduce the "
            "model, or design it as a network with --radius."
        )
    is_sparse = scipy.sparse.issparse(value)
    return as_plain_numbers(scipy.sparse.coo_array(value).toarray() if is_sparse else value, name)


def _sample_time(arrays: dict[str, np.ndarray], sample: float | None) -> float | None:
    dt = take_sample_time(arrays)
    if dt == 0 and sample is None:
        raise ValueError(
            "the sample time is 0, so the plant is continuous. Sample it with --sample DT."
        )
    if dt and sample is not None:
        raise ValueError(f"the plant is already discrete, with dt = {dt:g}. Drop --sample.")
    return sample or dt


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
