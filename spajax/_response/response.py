"""The closed-loop response as a trainable Equinox module."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float

from .._linalg.tracing import compiled
from .._poles.sections import PoleSet
from .._systems.connect import channels
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .family import Coordinates, Pin, build_family
from .loop import Coefficients, Loop
from .residues import Residues, expand
from .samples import Path


class Problem(NamedTuple):
    loop: Loop
    poles: PoleSet
    pins: tuple[Pin, ...]


class Constants:
    """Hides a problem from pytree functions, so that no optimizer can move the plant."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    # One design's responses share their loop, and so share compiled programs.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self.problem.loop is other.problem.loop

    def __hash__(self) -> int:
        return id(self.problem.loop)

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
        problem = self._problem()
        free = problem._replace(poles=problem.poles.freed())
        # A loop of its own keeps jit from taking this for the response with fixed poles.
        free = free._replace(loop=eqx.tree_at(lambda loop: loop.plant, free.loop, free.loop.plant))
        return Response(self.theta, free.poles.parameters, Constants(free))

    @property
    def poles(self) -> Complex[Array, " count"]:
        return self._problem().poles.values()

    @property
    def controller(self) -> StateSpace:
        return controller_of(*self._member())

    @property
    def closed_loop(self) -> StateSpace:
        """From w to z."""
        return closed_loop_of(*self._member())

    @property
    def error(self) -> StateSpace:
        """weight·(closed_loop − target), the system whose norms make the cost."""
        return error_of(*self._member())

    @property
    def phi_x(self) -> StateSpace:
        """Φx, from a disturbance on the state to x."""
        return channels(self._system_response(), slice(len(self._problem().loop.plant.A)))

    @property
    def phi_u(self) -> StateSpace:
        """Φu, from a disturbance on the state to u."""
        return channels(self._system_response(), slice(len(self._problem().loop.plant.A), None))

    def impulse_response(self, steps: int) -> Float[Array, "steps m q"]:
        return self.closed_loop.impulse_response(steps)

    def step_response(self, steps: int) -> Float[Array, "steps m q"]:
        return self.closed_loop.step_response(steps)

    def frequency_response(self, frequencies: Any) -> Complex[Array, "*frequencies m q"]:
        return self.closed_loop.frequency_response(frequencies)

    def residues(self) -> Residues:
        """The partial fractions of Φx and Φu. Not for use under jit."""
        loop, poles, _ = self._problem()
        return expand(self._system_response(), loop, poles)

    def _problem(self) -> Problem:
        problem = self._constants.problem
        if self.pole_parameters is None:
            return problem
        return problem._replace(poles=problem.poles.moved_to(self.pole_parameters))

    def _member(self) -> tuple[Loop, PoleSet, Coefficients]:
        problem = self._problem()
        return problem.loop, problem.poles, _coefficients(problem, self.theta)

    def _system_response(self) -> StateSpace:
        return _system_response(*self._member())


def response_of(problem: Problem, H: Coefficients) -> Response:
    parameters = problem.poles.parameters
    return Response(_theta(problem, H), parameters if parameters.size else None, Constants(problem))


@compiled()
def controller_of(loop: Loop, poles: PoleSet, H: Coefficients) -> StateSpace:
    return loop.controller(poles, H)


@compiled()
def closed_loop_of(loop: Loop, poles: PoleSet, H: Coefficients) -> StateSpace:
    return Path(loop, poles, loop.nominal(), loop.innovation()).system(H)


@compiled()
def error_of(loop: Loop, poles: PoleSet, H: Coefficients) -> StateSpace:
    return Path(loop, poles, loop.error(), loop.innovation()).system(H)


@compiled()
def _system_response(loop: Loop, poles: PoleSet, H: Coefficients) -> StateSpace:
    plant = Plant(loop.plant.A, loop.plant.B, Cy=loop.plant.Cy, dt=loop.plant.dt)
    return Path(loop, poles, loop.nominal(plant), loop.innovation(plant)).system(H)


@compiled()
def _coefficients(problem: Problem, theta: Coordinates) -> Coefficients:
    return build_family(*problem).member(theta).coefficients


@compiled()
def _theta(problem: Problem, H: Coefficients) -> Coordinates:
    return build_family(*problem).coordinates(H)
