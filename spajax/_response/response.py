"""The closed-loop response as a trainable Equinox module."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float

from .._poles.sections import Sections
from .._poles.sets import PoleSet
from .._systems.connect import channels
from .._systems.plant import Plant
from .._systems.sampling import with_sample_time
from .._systems.statespace import StateSpace
from .._tracing.programs import compiled
from .family import Coordinates, build_family
from .loop import Coefficients, Loop
from .pins import Pin
from .residues import Residues, expand
from .samples import Path, error_of


class Context(NamedTuple):
    loop: Loop
    poles: PoleSet
    pins: tuple[Pin, ...]


class Constants:
    """Hides a context from pytree functions, so that no optimizer can move the plant."""

    def __init__(self, context: Context, dt: float) -> None:
        self.context, self.dt = context, dt

    # One design's responses share their loop, and so share compiled programs.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self.context.loop is other.context.loop

    def __hash__(self) -> int:
        return id(self.context.loop)

    def __repr__(self) -> str:
        return "…"


class Response(eqx.Module):
    """A stable closed loop that meets the SLS constraint, for every value of its leaves.

    The leaves are `theta`, the nullspace coordinates, and after `with_trainable_poles`,
    `pole_parameters`. The squared H2 cost is its least value for these poles plus ‖theta‖²,
    less any part of `theta` that the constraints remove. Get one from `Design.response`.
    """

    theta: Coordinates
    pole_parameters: Float[Array, " free"] | None
    _constants: Constants = eqx.field(static=True)

    def with_trainable_poles(self) -> "Response":
        """The same closed loop, with its poles' parameters as a second leaf."""
        if self.pole_parameters is not None:
            return self
        context = self._context()
        free = context._replace(poles=context.poles.freed())
        # A loop of its own keeps jit from taking this for the response with fixed poles.
        free = free._replace(loop=eqx.tree_at(lambda loop: loop.plant, free.loop, free.loop.plant))
        return Response(self.theta, free.poles.parameters, Constants(free, self._constants.dt))

    @property
    def poles(self) -> Complex[Array, " count"]:
        return self._context().poles.values()

    @property
    def controller(self) -> StateSpace:
        return self._system(controller_of)

    @property
    def closed_loop(self) -> StateSpace:
        """From w to z."""
        return self._system(closed_loop_of)

    @property
    def error(self) -> StateSpace:
        """weight·(closed_loop − target), the system whose norms make the cost."""
        return self._system(error_of)

    @property
    def phi_x(self) -> StateSpace:
        """Φx, from a disturbance on the state to x."""
        return self._rows(slice(len(self._context().loop.plant.A)))

    @property
    def phi_u(self) -> StateSpace:
        """Φu, from a disturbance on the state to u."""
        return self._rows(slice(len(self._context().loop.plant.A), None))

    def impulse_response(self, steps: int) -> Float[Array, "steps m q"]:
        return self.closed_loop.impulse_response(steps)

    def step_response(self, steps: int) -> Float[Array, "steps m q"]:
        return self.closed_loop.step_response(steps)

    def frequency_response(self, frequencies: Any) -> Complex[Array, "*frequencies m q"]:
        return self.closed_loop.frequency_response(frequencies)

    def residues(self) -> Residues:
        """The partial fractions of Φx and Φu. Not for use under jit."""
        loop, poles, _ = self._context()
        return expand(self._system(_system_response), loop, poles.sections())

    def _context(self) -> Context:
        context = self._constants.context
        if self.pole_parameters is None:
            return context
        return context._replace(poles=context.poles.moved_to(self.pole_parameters))

    def _system(self, assemble: Callable[..., StateSpace]) -> StateSpace:
        loop, poles, pins = self._context()
        sections = poles.sections()
        system = assemble(loop, sections, _coefficients(loop, sections, pins, self.theta))
        return with_sample_time(system, self._constants.dt)

    def _rows(self, rows: slice) -> StateSpace:
        return with_sample_time(channels(self._system(_system_response), rows), self._constants.dt)


def response_of(context: Context, H: Coefficients, dt: float) -> Response:
    parameters = context.poles.parameters
    return Response(
        _theta(context.loop, context.poles.sections(), context.pins, H),
        parameters if parameters.size else None,
        Constants(context, dt),
    )


controller_of = compiled(Loop.controller)


@compiled
def closed_loop_of(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    return Path(loop, sections, loop.nominal(), loop.innovation()).system(H)


@compiled
def _system_response(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    plant = Plant(loop.plant.A, loop.plant.B, Cy=loop.plant.Cy)
    return Path(loop, sections, loop.nominal(plant), loop.innovation(plant)).system(H)


@compiled
def _coefficients(
    loop: Loop, sections: Sections, pins: tuple[Pin, ...], theta: Coordinates
) -> Coefficients:
    return build_family(loop, sections, pins).coefficients(theta)


@compiled
def _theta(loop: Loop, sections: Sections, pins: tuple[Pin, ...], H: Coefficients) -> Coordinates:
    return build_family(loop, sections, pins).coordinates(H)
