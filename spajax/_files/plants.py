"""Plants from files."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._systems.arguments import as_time_base
from .._systems.plant import Plant
from .._tracing.settings import entry_point
from .._warnings import warn
from . import equations, outputs, weights
from .delays import delayed, take_delays
from .dynamics import DISTURBANCES, take_model
from .fields import Fields
from .names import DELAYS, TIMES
from .options import SAMPLE
from .outputs import take_outputs, with_sensor_noise
from .variables import Note, read_variables

_NAMES = (*equations.NAMES, *DISTURBANCES, "Bwd", *outputs.NAMES, *weights.NAMES, *TIMES)


@entry_point
def read_plant(
    path: str | os.PathLike[str],
    *,
    sample: float | None = None,
    state_feedback: bool = False,
    output_feedback: bool = False,
) -> Plant:
    """Reads a plant as the command does, and warns of all that it ignores or assumes.

    A variable that plainly defines the plant is used, or a `ValueError` says why it cannot be.

    Args:
        path: A .mat, .npz, .json or .toml file with A and B at least.
        sample: The sample time with which to sample a continuous plant. With 0 it stays
            continuous, which a file with no sample time may not make plain.
        state_feedback: Leave out the file's measurement, so that the controller sees the state.
        output_feedback: Take a plain C and D as the measurement, and not as the cost. Unless the
            file says otherwise, z is (x, u), and w acts on every state and every sensor.

    Returns:
        A `Plant`, whose `dt` is 0 if it is continuous.

    Example:
        >>> np.savez("plant.npz", A=[[1, 0.1], [0, 1]], B=[0.005, 0.1], Q=[4, 1], R=0.1, Ts=0.1)
        >>> spajax.read_plant("plant.npz").dt
        0.1
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Pass the name of a file.")
    if state_feedback and output_feedback:
        raise ValueError("state_feedback and output_feedback exclude each other. Pass one.")
    try:
        sample = None if sample is None else as_time_base(sample)
    except ValueError:
        raise ValueError(
            f"sample is {sample!r}. Pass a sample time, 0 for continuous time, or None."
        ) from None

    return plant_in(Path(path), warn, sample, state_feedback, output_feedback)


def plant_in(
    path: Path, note: Note, sample: float | None, state_feedback: bool, output_feedback: bool
) -> Plant:
    """`note` hears of all that is ignored or assumed."""
    variables = read_variables(path, _NAMES)
    try:
        with jax.enable_x64(True):
            fields = Fields(variables, _NAMES)
            arguments = _take_plant(fields, sample, state_feedback, output_feedback)
        plant = Plant(**arguments)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    for message in fields.notes():
        note(f"{path}: {message}")
    for message in fields.cautions:
        warn(f"{path}: {message}")
    return plant


def _take_plant(
    fields: Fields, sample: float | None, state_feedback: bool, output_feedback: bool
) -> dict[str, Any]:
    model = take_model(fields, sample)
    z, y = take_outputs(fields, model, state_feedback, output_feedback)
    if output_feedback and y and not np.any(y.Dw):
        model, z, y = with_sensor_noise(model, z, y)
    if not model.dt:
        remedy = f"In continuous time no states can hold a delay. Sample the plant with {SAMPLE}."
        equations.refuse_delays(fields, DELAYS, remedy)
    dynamics, z, y = delayed(model, z, y, take_delays(fields, model))
    sensors = {"Cy": y.C, "Dyu": y.D, "Dyw": y.Dw} if y else {}
    return dynamics._asdict() | {"C": z.C, "D": z.D, "Dzw": z.Dw, "dt": model.dt} | sensors
