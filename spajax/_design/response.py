"""The closed-loop response as a trainable Equinox module."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._linalg.safe import all_finite
from .._objectives.specs import FrequencyGain
from .._poles.sections import Sections
from .._poles.selection import as_poles
from .._problem.arguments import as_request, warn_of_float32
from .._response.context import Constant, Context, Sealed, sealed
from .._response.family import Coordinates, build_family
from .._response.loop import Coefficients, Loop
from .._response.pins import Pin
from .._response.residues import Residues, expand
from .._response.samples import error_of
from .._response.systems import closed_loop_of, controller_of, system_response_of
from .._status import raise_on_failure, require_single
from .._systems.connect import channels
from .._systems.plant import Plant
from .._systems.sampling import with_fields, with_sample_time
from .._systems.statespace import StateSpace
from .._tracing.control import over_batch
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import with_entry_points

T = TypeVar("T")
Assemble = Callable[[Loop, Sections, Coefficients], StateSpace]


@with_entry_points
class Response(eqx.Module):
    """A stable closed loop that meets the SLS constraint, for every value of its trainable leaves.

    Those are `theta`, the nullspace coordinates, and after `with_trainable_poles`,
    `pole_parameters`. The squared H2 cost is its least value for these poles plus ‖theta‖²,
    less any part of `theta` that the constraints remove. Get one from `Response.from_plant` or
    `Design.response`.

    Example:
        >>> response = spajax.Response.from_plant(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> print(response.theta.shape, f"{spajax.h2_norm(response.error):.3f}")
        (2, 1) 1.064
    """

    theta: Coordinates
    pole_parameters: Float[Array, " free"] | None
    # The plant and poles are in one of these two.
    _sealed: Sealed | None = eqx.field(repr=False)
    _constant: Constant | None = eqx.field(static=True, repr=False)
    _dt: float = eqx.field(static=True, repr=False)

    @classmethod
    def from_plant(
        cls,
        plant: Plant,
        poles: Any,
        *,
        target: Any = None,
        weight: Any = None,
        gain: Any = None,
        specs: Any = (),
    ) -> "Response":
        """The response with these poles at its H2 optimum, where `theta` is zero.

        The arguments are those of `design`, and derivatives reach them. `specs` are equalities.
        If there is no such response, known values raise `DesignError`, and traced ones give a
        response whose systems are NaN, with a zero derivative.
        """
        # A design holds a response, so this import would be circular at the top.
        from .design import design_for

        warn_of_float32()
        request = as_request(
            plant,
            as_poles(poles, finite=False),
            target=target,
            weight=weight,
            gain=gain,
            specs=specs,
        )
        for spec in request.goal.specs:
            if not isinstance(spec, FrequencyGain):
                raise ValueError(
                    f"specs holds {spec._label()}, but a response keeps only DCGain and "
                    "FrequencyGain. Put the others in your loss, or pass them to spajax.design."
                )
        best = design_for(request)
        if is_concrete(best.status):
            raise_on_failure(best)
        context = best._context()
        if gain is None and plant.Cy is None and context.loop.unstable is None:
            # Stable plants get the same leaves as the others, so that responses stack and load.
            loop = with_fields(context.loop, unstable=np.zeros(plant.A.shape))
            context = context._replace(loop=loop)
        theta, seal = _at_optimum(context, best._coefficients, best.success)
        return cls(theta, None, seal, None, request.dt)

    def with_trainable_poles(self) -> "Response":
        """The same closed loop, with its poles' parameters as a second trainable leaf."""
        if self.pole_parameters is not None:
            return self
        parameters = self._each(lambda own: own._context().poles.freed().parameters)
        return with_fields(self, pole_parameters=parameters)

    @property
    def poles(self) -> Complex[Array, " count"]:
        return self._each(lambda own: own._context().poles.values())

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
        return self._system(_phi_x)

    @property
    def phi_u(self) -> StateSpace:
        """Φu, from a disturbance on the state to u."""
        return self._system(_phi_u)

    def impulse_response(self, steps: int) -> Float[Array, "*batch steps m q"]:
        return self._each(lambda own: own.closed_loop.impulse_response(steps))

    def step_response(self, steps: int) -> Float[Array, "*batch steps m q"]:
        return self._each(lambda own: own.closed_loop.step_response(steps))

    def frequency_response(self, frequencies: Any) -> Complex[Array, "*frequencies m q"]:
        return self._each(lambda own, at: own.closed_loop.frequency_response(at), frequencies)

    def residues(self) -> Residues:
        """The partial fractions of Φx and Φu. Not for use under jit, or for a batch."""
        require_single(self.theta.shape[:-2], "residues")
        loop, poles, _ = self._context()
        return expand(self._system(system_response_of), loop, poles.sections())

    def _context(self) -> Context:
        held = self._constant if self._sealed is None else self._sealed
        assert held is not None
        context = held.context
        if self.pole_parameters is None:
            return context
        return context._replace(poles=context.poles.following(self.pole_parameters))

    def _system(self, assemble: Assemble) -> StateSpace:
        def assembled(response: Response) -> StateSpace:
            loop, poles, pins = response._context()
            sections = poles.sections()
            return assemble(loop, sections, _coefficients(loop, sections, pins, response.theta))

        return with_sample_time(self._each(assembled), self._dt)

    def _each(self, function: Callable[..., T], *arguments: Any) -> T:
        """For each member of a batch. One that is not finite has a zero derivative."""

        def of_one(response: Response) -> T:
            return guarded(function, all_finite, response, *arguments)

        return over_batch(of_one, self.theta.ndim - 2)(self)


def response_of(context: Context, H: Coefficients, dt: float, *, hidden: bool) -> Response:
    """A `hidden` context, which must be known, leaves only the trainable leaves."""
    theta = _theta(context.loop, context.poles.sections(), context.pins, H)
    parameters = context.poles.parameters if context.poles.parameters.size else None
    held = (None, Constant(context)) if hidden else (sealed(context), None)
    return Response(theta, parameters, *held, dt)


@compiled
def _at_optimum(
    context: Context, H: Coefficients, exists: Bool[Array, ""]
) -> tuple[Coordinates, Sealed]:
    functions, p, _ = H.shape
    seal = sealed(context)
    seal = with_fields(seal, unit=jnp.where(exists, seal.unit, jnp.nan))
    return jnp.zeros((functions * p, len(context.loop.whiten))), seal


def _phi_x(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    return channels(system_response_of(loop, sections, H), slice(len(loop.plant.A)))


def _phi_u(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    return channels(system_response_of(loop, sections, H), slice(len(loop.plant.A), None))


@compiled
def _coefficients(
    loop: Loop, sections: Sections, pins: tuple[Pin, ...], theta: Coordinates
) -> Coefficients:
    return build_family(loop, sections, pins).coefficients(theta)


@compiled
def _theta(loop: Loop, sections: Sections, pins: tuple[Pin, ...], H: Coefficients) -> Coordinates:
    return build_family(loop, sections, pins).coordinates(H)
