"""A plant's dynamics, from whichever form its file has them in."""

import math
from typing import NamedTuple

import numpy as np

from .._systems.arguments import as_square
from .._systems.discretize import zoh
from .equations import Pair, has_two_pairs, refuse_delays, take_descriptor, take_pair
from .fields import Fields
from .names import DELAYS, INPUTS, Variable
from .options import CONTINUOUS, SAMPLE
from .timing import assume_discrete, sign_of_continuous_time, take_sample_time
from .variables import SAME, agree

DISTURBANCES = ("Bw", "B1")
_PER_STATE = "a row per state"
_UNTIMED = "no dt or Ts, so the sampled model is given dt = 1. Add Ts to the file"
# Dividing by E keeps six digits.
_MAX_CONDITION = 1e10
# Admits an Ad that was typed with four decimals.
_SAME_HOLD = 1e-4


class Dynamics(NamedTuple):
    """x⁺ = Ax + Bu + Bw w, or the same for ẋ."""

    A: np.ndarray
    B: np.ndarray
    Bw: np.ndarray

    def disturbed(self) -> "Dynamics":
        """With no Bw, w acts on every state."""
        return self if self.Bw.size else self._replace(Bw=np.eye(len(self.A)))

    def held(self, dt: float) -> "Dynamics":
        (n, p), inputs = self.B.shape, np.hstack([self.B, self.Bw])
        try:
            sampled = zoh((self.A, inputs, np.zeros((1, n))), dt)
        except ValueError:
            raise ValueError(f"sampling A every {dt:g} overflows. Sample it faster.") from None
        A, B = np.asarray(sampled.A), np.asarray(sampled.B)
        return Dynamics(A, B[:, :p], B[:, p:])


class Model(NamedTuple):
    # The plant's own, which are continuous if `dt` is 0.
    discrete: Dynamics
    dt: float
    # What the reader sampled, if anything.
    flow: Dynamics | None = None


def take_model(fields: Fields, sample: float | None) -> Model:
    """A `sample` says that A is continuous, and 0 leaves it so."""
    _take_stacked_inputs(fields)
    dt, two_pairs = take_sample_time(fields, sample), has_two_pairs(fields)
    if sample and dt and not math.isclose(sample, dt, rel_tol=SAME):
        raise _already_discrete(dt)
    is_continuous = sample == 0 or dt == 0 or (sample is not None and dt is None)
    if two_pairs and not is_continuous:
        return _sampled_already(fields, dt)
    if two_pairs:
        fields.drop("Ad", "Bd", "Bwd", "Cd", "Dd")
    discrete = fields.peek("Ad", "Bwd")
    if discrete and is_continuous:
        raise ValueError(
            f"{discrete.label} is sampled already. Give its sample time as Ts in the file, and "
            f"not as {SAMPLE}."
        )
    pair = take_pair(fields, ("A", "Ad"), (*INPUTS, "Bd"))
    given = _matrices(pair, fields.take(*DISTURBANCES, "Bwd"))
    given = _divided(given, take_descriptor(fields, len(given.A))).disturbed()
    if discrete:
        if dt is None:
            fields.assumed.append(_UNTIMED)
        return Model(given, dt or 1.0)
    if sample is None:
        return Model(given, _time_base(fields, given.A, dt))
    if dt and not two_pairs and not sign_of_continuous_time(given.A):
        raise _already_discrete(dt)
    return Model(given.held(sample), sample, given) if sample else Model(given, 0.0)


def _time_base(fields: Fields, A: np.ndarray, stated: float | None) -> float:
    """What the file states, or else what A looks like."""
    if stated == 0:
        return 0.0
    sign, remedy = sign_of_continuous_time(A), f"Say so with {CONTINUOUS}, or use {SAMPLE}"
    if stated is None and sign:
        fields.assumed.append(
            f"no dt or Ts, and {sign}, so it is taken as continuous. To sample it, use {SAMPLE}. "
            "If it is discrete, add dt = 1 to the file"
        )
        return 0.0
    if stated is None:
        assume_discrete(fields, remedy)
    elif sign:
        fields.assumed.append(
            f"the plant is taken as discrete, with dt = {stated:g}, but {sign}. Is it continuous? "
            f"{remedy}"
        )
    return stated or 1.0


def _already_discrete(dt: float) -> ValueError:
    return ValueError(
        f"the plant is already discrete, with dt = {dt:g}. Drop {SAMPLE}, or if A is continuous, "
        "remove the file's sample time."
    )


def _take_stacked_inputs(fields: Fields) -> None:
    """In a plant that is partitioned for hinfsyn, B = [B1 B2] says nothing new."""
    B, B1, B2, C1 = (fields.peek(name) for name in ("B", "B1", "B2", "C1"))
    if B and B1 and B2 and C1:
        whole, *blocks = (matrix.dense().ravel("F") for matrix in (B, B1, B2))
        if agree(whole, np.concatenate(blocks)):
            fields.take("B")


def _sampled_already(fields: Fields, dt: float | None) -> Model:
    """Ad and Bd beside a continuous model. What only that has must be sampled as they were."""
    pair, Bwd = take_pair(fields, ("Ad",), ("Bd",)), fields.take("Bwd")
    discrete = _matrices(pair, Bwd)
    refuse_delays(
        fields,
        DELAYS[:1],
        f"Beside both A and {pair.A.label}, it may count time or samples. Keep one of the models.",
    )
    fields.assumed.append(f"{pair.label} are the plant, and A is taken as its continuous model")
    fields.drop(*(name for name in ("C", "D") if fields.peek(name + "d")))
    n = len(discrete.A)
    Bw, E = None if Bwd else fields.take(*DISTURBANCES), take_descriptor(fields, n)
    if unsampled := Bw or (None if E is None or agree(E.dense(), np.eye(n)) else E):
        flow = _divided(_matrices(take_pair(fields, ("A",), INPUTS), Bw), E)
        held = flow.held(dt) if dt else None
        if held is None or not (_is_near(held.A, discrete.A) and _is_near(held.B, discrete.B)):
            raise ValueError(
                f"{unsampled.label} goes with the continuous A, but {pair.label} are not that "
                "model's zero-order hold at Ts. Save the sampled model alone: Ad, Bd, Bwd and Ts."
            )
        if Bw:
            fields.assumed.append(f"{Bw.label} is taken as continuous, and sampled with a hold")
            discrete = discrete._replace(Bw=held.Bw)
    if dt is None:
        fields.assumed.append(_UNTIMED)
    return Model(discrete.disturbed(), dt or 1.0)


def _is_near(held: np.ndarray, given: np.ndarray) -> bool:
    allowed = _SAME_HOLD * abs(held).max()
    return held.shape == given.shape and bool(abs(held - given).max() <= allowed)


def _matrices(pair: Pair, Bw: Variable | None) -> Dynamics:
    A = np.asarray(as_square(pair.A.dense(), pair.A.label))
    n = len(A)
    B = pair.B.matrix(n, None, _PER_STATE)
    return Dynamics(A, B, Bw.matrix(n, None, _PER_STATE) if Bw else np.empty((n, 0)))


def _divided(given: Dynamics, descriptor: Variable | None) -> Dynamics:
    if descriptor is None:
        return given
    n = len(given.A)
    E = descriptor.matrix(n, n, "a row and a column per state")
    # The units of equations and of states are no fault of E.
    with np.errstate(invalid="ignore"):
        rows = abs(E).max(axis=1, keepdims=True)
        even = E / rows / abs(E / rows).max(axis=0)
    if not np.isfinite(even).all() or np.linalg.cond(even) > _MAX_CONDITION:
        raise ValueError(
            f"{descriptor.label} is singular, or nearly so: the model has algebraic equations. "
            "Eliminate them first, as MATLAB's dss2ss does."
        )
    return Dynamics(*(np.linalg.solve(E / rows, matrix / rows) for matrix in given))
