"""A plant's two outputs: z, which is its cost, and y, which the controller measures."""

from typing import NamedTuple

import numpy as np

from .dynamics import Model
from .fields import Fields
from .options import OUTPUT_FEEDBACK
from .variables import agree
from .weights import caution_of_free_inputs, has_weights, take_weights


class _Names(NamedTuple):
    """Of an output's matrices for x, u and w."""

    C: tuple[str, ...]
    D: tuple[str, ...]
    Dw: tuple[str, ...]

    def with_plain(self) -> "_Names":
        return _Names(self.C + _PLAIN.C, self.D + _PLAIN.D, self.Dw)


_COST = _Names(("Cz", "C1"), ("Dz", "Dzu", "D12"), ("Dzw", "D11"))
_SENSORS = _Names(("Cy", "C2"), ("Dyu", "Dy", "D22"), ("Dyw", "D21"))
# They are whichever of the two the file and the options leave open.
_PLAIN = _Names(("C", "Cd"), ("D", "Dd"), ())
NAMES = tuple(name for names in (*_COST, *_SENSORS, *_PLAIN) for name in names)


class Output(NamedTuple):
    """Cx + Du + Dw w."""

    C: np.ndarray
    D: np.ndarray
    Dw: np.ndarray


def take_outputs(
    fields: Fields, model: Model, state_feedback: bool, output_feedback: bool
) -> tuple[Output, Output | None]:
    weighted = has_weights(fields, *model.discrete.B.shape)
    Cz, Cy, C = (fields.peek(*names.C) for names in (_COST, _SENSORS, _PLAIN))
    if weighted and Cz:
        raise ValueError(f"{Cz.label}, and Q with R, each define the cost. Remove one of the two.")
    is_cost = not (weighted or Cz) and bool(Cy or not output_feedback)
    is_sensor = not (is_cost or Cy)
    if C and is_cost and not Cy and not fields.peek(*_COST.D, *_COST.Dw):
        fields.assumed.append(
            f"{C.label} and D define the cost's output z = Cx + Du, and the controller sees the "
            f"whole state. If {C.label} is the measurement, use {OUTPUT_FEEDBACK}. If not, name "
            "them Cz and Dz to silence this"
        )
    z = _take_cost(fields, model, _COST.with_plain() if is_cost else _COST, weighted)

    sensors = _SENSORS.with_plain() if is_sensor else _SENSORS
    if C and is_sensor and not (Cz or output_feedback or fields.peek(*_SENSORS.Dw)):
        fields.assumed.append(
            f"Q and R define the cost, and the controller sees the whole state. To give it only "
            f"the measurement {C.label}, use {OUTPUT_FEEDBACK}"
        )
        return z, None
    if state_feedback:
        y = None
    elif (y := _take_output(fields, model, sensors)) is None:
        _refuse_orphans(fields, (*sensors.D, *sensors.Dw), "Cy")
        if output_feedback:
            raise ValueError(f"there is no measurement for {OUTPUT_FEEDBACK}. Add C to the file.")
    elif C and is_sensor and Cz:
        fields.assumed.append(f"{Cz.label} defines the cost, so {C.label} is the measurement")
    if y and not (is_cost or is_sensor):
        _take_repeats(fields, z, y)
    return z, y


def _take_cost(fields: Fields, model: Model, names: _Names, weighted: bool) -> Output:
    (n, p), q = model.discrete.B.shape, model.discrete.Bw.shape[1]
    D = fields.peek(*names.D)
    if z := _take_output(fields, model, names):
        caution_of_free_inputs(fields, z.D, D.label if D else "D")
        return z
    _refuse_orphans(fields, names.D + names.Dw * weighted, "Cz")
    C, D = take_weights(fields, model) if weighted else (np.eye(n + p, n), np.eye(n + p, p, -n))
    return Output(C, D, _take_feedthrough(fields, names.Dw, n + p, q, "z", "disturbance"))


def _take_output(fields: Fields, model: Model, names: _Names) -> Output | None:
    if (given := fields.take(*names.C)) is None:
        return None
    (n, p), q = model.discrete.B.shape, model.discrete.Bw.shape[1]
    C = given.matrix(None, n, "a column per state")
    D = _take_feedthrough(fields, names.D, len(C), p, given.label, "input")
    return Output(C, D, _take_feedthrough(fields, names.Dw, len(C), q, given.label, "disturbance"))


def _take_feedthrough(
    fields: Fields, names: tuple[str, ...], rows: int, columns: int, output: str, signal: str
) -> np.ndarray:
    if (given := fields.take(*names)) is None:
        return np.zeros((rows, columns))
    return given.matrix(rows, columns, f"a row per row of {output} and a column per {signal}")


def _refuse_orphans(fields: Fields, names: tuple[str, ...], output: str) -> None:
    """A feedthrough without its output, unless it is zero or one of a workspace's numbers."""
    for orphan in fields.rivals(*names):
        if (orphan.shape or not fields.is_workspace) and orphan.dense().any():
            raise ValueError(
                f"{orphan.label} is given without the matrix that maps the state to its output. "
                f"Add that as {output}, or remove {orphan.label}."
            )
    fields.drop(*names)


def _take_repeats(fields: Fields, z: Output, y: Output) -> None:
    """When both outputs have their own names, a plain C or D can only repeat them."""
    stacks = np.vstack([z.C, y.C]), np.block([[z.Dw, z.D], [y.Dw, y.D]])
    for names, own in ((_PLAIN.C, (z.C, y.C, stacks[0])), (_PLAIN.D, (z.D, y.D, stacks[1]))):
        plain = fields.take(*names)
        if plain and plain.dense().any() and not any(agree(plain.dense(), m) for m in own):
            raise ValueError(
                f"{plain.label} is neither the cost's nor the measurement's, which the file gives "
                "under other names. Remove it, or the one that it replaces."
            )


def with_sensor_noise(model: Model, z: Output, y: Output) -> tuple[Model, Output, Output]:
    """w gains a unit noise for each sensor."""

    def widened(matrix: np.ndarray) -> np.ndarray:
        return np.pad(matrix, ((0, 0), (0, len(y.C))))

    discrete = model.discrete._replace(Bw=widened(model.discrete.Bw))
    noisy = y._replace(Dw=np.hstack([y.Dw, np.eye(len(y.C))]))
    return model._replace(discrete=discrete), z._replace(Dw=widened(z.Dw)), noisy
