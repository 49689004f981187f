"""The observer that gives output feedback its innovation."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float

from .._classical.central import h2_gain, kalman_filter
from .._classical.problem import Regulated, paths_and_sensors
from .._classical.start import Approach, stabilizing_gain
from .._classical.synthesis import Synthesis, synthesize
from .._classical.tuning import Weights
from .._systems.plant import Plant
from .._tracing.control import Flag, Number, staged, when
from .._tracing.derivatives import constant
from .._tracing.programs import compiled


class Observer(NamedTuple):
    """What output feedback starts from."""

    gain: Float[Array, "n sensors"]
    # The Cholesky factor of the innovation's covariance.
    colour: Float[Array, "sensors sensors"]
    # The H2 gain on its estimate, and whether that was regularized.
    regulator: Float[Array, "p n"] | None
    regularized_regulator: Flag
    found: Flag
    regularized: Flag


@staged
def kalman_observer(
    plant: Plant, tol: Number, known: Synthesis | None = None, cautious: Flag = np.False_
) -> Observer:
    """`known` is a design for the same plant, whose regulators serve if they are optimal.

    A `cautious` observer takes them regardless. Its poles are then further from the circle, but
    its innovation may be too far from white for a solve to close its gap.
    """

    def afresh() -> tuple[Regulated, Flag, Flag]:
        best = synthesize(plant, Weights(np.float64(1), None), tol, nominal=True)
        return best.start, best.found, best.regularized

    if known is None:
        return _observer_of(plant, *afresh())
    given = known.start, known.found, known.regularized
    return _observer_of(plant, *when(known.regularized & ~cautious, afresh, given))


@compiled
def _observer_of(plant: Plant, start: Regulated, found: Flag, regularized: Flag) -> Observer:
    penalized, kalman = start.penalized(plant), start.filter
    assert kalman is not None
    modified = kalman.penalty.any() | kalman.ridge.any()
    regulator = h2_gain(penalized, start)
    return Observer(*kalman_filter(penalized, kalman), regulator, regularized, found, modified)


@staged
def any_observer(plant: Plant, known: Synthesis | None = None) -> Observer:
    """Serves a controller with no Q, where the observer only has to be stable.

    `known` is a design for a plant with the same first states.
    """
    if known is not None and known.start.filter is not None:
        gain, found = known.start.filter.gain, known.found
    else:
        path, sensed = paths_and_sensors(constant(plant))[1]
        gain, found = (
            stabilizing_gain(path, sensed, Approach(np.False_, np.float64(0)))[0],
            np.True_,
        )
    colour = cast(Any, np.eye(len(gain)))
    return Observer(_transposed(gain, len(plant.A)), colour, None, np.False_, found, np.False_)


@compiled
def _transposed(gain: Array, n: int) -> Array:
    return -gain.T[:n]
