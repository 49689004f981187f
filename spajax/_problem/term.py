"""What every cost, limit and equality has in common."""

import enum
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._parameterization.affine import AffineSystem, Channels, affine_channels, affine_error
from .._parameterization.interpolation import Interpolation
from .._parameterization.youla import Youla
from .._poles.sections import Sections
from .._riccati.level_search import Weights
from .._systems.arguments import as_array, as_count
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.control import Number
from .._tracing.known import is_concrete
from .functions import ConvexFunction
from .time_samples import Simulation, TimeSamples

Indices = tuple[int, ...] | None


class Role(enum.Enum):
    # Its function, times its `_factor`, adds to the cost.
    COST = enum.auto()
    # Its function must be at most zero.
    LIMIT = enum.auto()
    # It has no function, since the coordinates θ express it: an equality, or the error's H2 norm.
    CLOSED_FORM = enum.auto()


class Drawn(NamedTuple):
    """Limits on a time response, and the system that it should follow."""

    lower: Array | None = None
    upper: Array | None = None
    model: StateSpace | None = None


class ClosedLoop:
    """What a term reads: the closed loop as a function of the coefficients, and its grids."""

    def __init__(
        self, youla: Youla, sections: Sections, terms: Sequence["Term"], horizon: int, coarse: bool
    ) -> None:
        self.youla, self.sections, self.plant = youla, sections, youla.plant
        self.horizon, self.coarse = horizon, coarse
        # One simulation for all terms keeps a program from growing with their number.
        wanted = [own for term in terms if (own := term._simulated(self.plant)) is not None]
        self._simulations = {
            step: Simulation(youla, sections, horizon, step, [c for s, c in wanted if s == step])
            for step in sorted({step for step, _ in wanted})
        }

    def error(self) -> AffineSystem:
        return affine_error(self.youla, self.sections)

    def channels(self, chosen: Channels) -> AffineSystem:
        return affine_channels(self.youla, self.sections, chosen)

    def time_samples(self, step: bool, chosen: Channels) -> TimeSamples:
        """Of a response that the term named in `_simulated`."""
        return self._simulations[step].of(chosen)


class Term(eqx.Module):
    """A subclass gives its `_role`, and a `_function`, an `_equality` or both.

    The methods have underscores since users see the subclasses.
    """

    outputs: Indices = eqx.field(static=True)
    inputs: Indices = eqx.field(static=True)
    _role: eqx.AbstractVar[Role]
    # The argument of `design` that takes it, for messages.
    _argument: ClassVar[str] = "specs"
    # Whether it reads the samples of a time response, which a continuous plant lacks.
    _is_in_time: ClassVar[bool] = False
    # If not, its function has `scalings`, and the solver is that of `_solvers/nonconvex.py`.
    _is_convex: ClassVar[bool] = True

    def _function(self, loop: ClosedLoop) -> ConvexFunction:
        raise NotImplementedError(f"{type(self).__name__} is a cost or a limit with no _function.")

    def _system(self, loop: ClosedLoop) -> AffineSystem:
        """The part of the closed loop that it reads."""
        return loop.channels(self._channels(loop.plant))

    def _filters(self) -> tuple[StateSpace, ...]:
        """Its weights and targets, which must be stable."""
        return ()

    def _factor(self) -> Number:
        return 1.0

    def _equality(self, plant: Plant) -> Interpolation | None:
        return None

    @property
    def _weights(self) -> Weights | None:
        """If it is a norm of the problem's error, for which Riccati equations give the optimum."""
        return None

    def _relaxed(self, plant: Plant) -> "Term":
        """A convex term that is nowhere larger, for the bounds over all controllers."""
        return self

    def _size_fault(self, plant: Plant, order: int) -> str | None:
        """What keeps it from measuring a closed loop with so many states."""
        return None

    def _horizon(self, dt: float) -> int:
        """The fewest samples that state it, or 0 if it needs no horizon."""
        return 0

    def _simulated(self, plant: Plant) -> tuple[bool, Channels] | None:
        """The `time_samples` that it reads: whether of a step or an impulse, and the channels."""
        return None

    def _in_samples(self, dt: float) -> "Term":
        """The same demand on a plant with a sample time of 1."""
        return self

    def _in_image(self, rate: Number) -> "Term":
        """The same demand on the bilinear image of a continuous plant."""
        return self

    def _sampled(self, dt: float) -> "Term":
        """The like demand on a continuous plant whose inputs are held for `dt`."""
        return self

    def _unit(self, rate: Number) -> Number:
        """Its value in continuous time, for a value of 1 on that image."""
        return 1.0

    def _drawn(self, plant: Plant, samples: int, step: bool) -> Drawn:
        """What a plot shows of it, beside so many samples of the step or impulse response."""
        return Drawn()

    def _check(self, plant: Plant) -> None:
        """Raises if it does not suit the plant."""
        self._channels(plant)

    def _valid(self) -> Bool[Array, ""]:
        """The constructor's checks of values, for those that were traced."""
        return jnp.all(jnp.array([~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self)]))

    def _channels(self, plant: Plant) -> Channels:
        chosen = []
        for name, indices, size in zip(
            ("outputs", "inputs"), (self.outputs, self.inputs), plant.Dzw.shape[-2:], strict=True
        ):
            if indices is not None and not all(-size <= index < size for index in indices):
                raise ValueError(
                    f"{self._argument}: {self._label()} is out of range, since the closed loop has "
                    f"{size} {name}. Count them from 0."
                )
            chosen.append(tuple(i % size for i in (range(size) if indices is None else indices)))
        return Channels(chosen[0], chosen[1])

    def _label(self) -> str:
        named = (("outputs", self.outputs), ("inputs", self.inputs))
        chosen = ", ".join(f"{name}={list(indices)}" for name, indices in named if indices)
        return f"{type(self).__name__}({chosen})"

    def _fit(self, value: Array, name: str, plant: Plant, lead: tuple[int, ...] = ()) -> Array:
        """`value` for each chosen channel. A vector fits a single row or column."""
        shape = (*lead, *map(len, self._channels(plant)[:2]))
        given = value.shape[len(lead) :]
        if not given:
            return jnp.broadcast_to(value.reshape(*lead, 1, 1), shape)
        if given != shape[-2:] and not (1 in shape[-2:] and given == (math.prod(shape[-2:]),)):
            raise ValueError(
                f"specs: {name} of {self._label()} has shape {value.shape}. Pass one number or "
                f"shape {shape}, or choose other outputs and inputs."
            )
        return value.reshape(shape)


def as_indices(value: Any, name: str) -> Indices:
    if value is None:
        return None
    indices = np.ravel(value).tolist()
    if not indices:
        raise ValueError(f"{name} is empty. Pass at least one index, or None for all.")
    return tuple(as_count(index, name, -(2**31)) for index in indices)


def as_size(value: Any, name: str) -> Array:
    size = as_array(value, name)
    if is_concrete(size) and (np.asarray(size) < 0).any():
        raise ValueError(f"{name} is negative. Pass zero or more.")
    return size
