"""The closed-loop response as a trainable Equinox module."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg.safe import all_finite
from .._parameterization.affine import closed_loop_of, error_of, loop_of
from .._parameterization.interpolation import Interpolation
from .._parameterization.residues import Residues, expand
from .._parameterization.spa import Coordinates, build_spa
from .._parameterization.youla import Coefficients, Youla, controller_of
from .._poles.sections import Sections
from .._poles.selection import as_poles
from .._poles.sets import fixed_poles
from .._problem.term import Role
from .._status import DesignError, Status, require_single
from .._systems.bilinear import from_image, h2_unit
from .._systems.plant import Plant
from .._systems.plant_image import image_of_plant
from .._systems.statespace import StateSpace, channels, with_fields, with_sample_time
from .._tracing.control import Count, Number, over_batch
from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import with_entry_points
from .arguments import Arguments, as_arguments, warn_of_float32
from .context import Constant, Context, Sealed, sealed
from .continuous import Continuous, stated_controller, stated_poles
from .diagnosis import explain
from .nominal import nominal_loop, raise_if_failed
from .plan import check_arguments_size
from .solving import solve_for

T = TypeVar("T")
Assemble = Callable[[Context, Sections, Coefficients], StateSpace]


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
        warn_of_float32()
        poles, given = as_poles(poles, finite=False), {"target": target, "weight": weight}
        arguments = as_arguments(plant, poles, gain=gain, specs=specs, needs_h2=False, **given)
        for spec in arguments.stated.specs:
            if spec._role is not Role.CLOSED_FORM:
                raise ValueError(
                    f"specs holds {spec._label()}, but a response keeps only DCGain and "
                    "FrequencyGain. Put the others in your loss, or pass them to spajax.design."
                )
        context, status = guarded(_context_for, lambda own: own[1] == Status.SUCCESS, arguments)
        theta, seal = _at_optimum(context, status)
        return cls(theta, None, seal, None, arguments.dt)

    def with_trainable_poles(self) -> "Response":
        """The same closed loop, with its poles' parameters as a second trainable leaf."""
        if self.pole_parameters is not None:
            return self
        parameters = self._each(lambda own: own._context().poles.as_parameters())
        return with_fields(self, pole_parameters=parameters)

    @property
    def poles(self) -> Complex[Array, " count"]:
        return self._each(lambda own: _poles(own._context()))

    @property
    def controller(self) -> StateSpace:
        return self._system(_controller)

    @property
    def closed_loop(self) -> StateSpace:
        """From w to z."""
        return self._system(_closed_loop)

    @property
    def error(self) -> StateSpace:
        """weight·(closed_loop − target), the system whose norms make the cost."""
        return self._system(_error)

    @property
    def phi_x(self) -> StateSpace:
        """Φx, from a disturbance on the state to x."""
        return self._system(_phi_x)

    @property
    def phi_u(self) -> StateSpace:
        """Φu, from a disturbance on the state to u."""
        return self._system(_phi_u)

    def impulse_response(self, steps: int, *, dt: Any = None) -> Float[Array, "*batch steps m q"]:
        return self._each(lambda own: own._assembled(_closed_loop).impulse_response(steps, dt=dt))

    def step_response(self, steps: int, *, dt: Any = None) -> Float[Array, "*batch steps m q"]:
        return self._each(lambda own: own._assembled(_closed_loop).step_response(steps, dt=dt))

    def frequency_response(self, frequencies: Any) -> Complex[Array, "*frequencies m q"]:
        return self._each(
            lambda own, at: own._assembled(_closed_loop).frequency_response(at), frequencies
        )

    def residues(self) -> Residues:
        """The partial fractions of Φx and Φu. Not for use under jit, or for a batch."""
        require_single(self.theta.shape[:-2], "residues")
        youla, poles, *_ = self._context()
        return expand(self._system(_system_response), youla, poles.sections())

    def _context(self) -> Context:
        held = self._constant if self._sealed is None else self._sealed
        assert held is not None
        context = held.context
        if self.pole_parameters is None:
            return context
        move = context.poles.moved_to if context.poles.parameters.size else context.poles.freed
        return context._replace(poles=move(self.pole_parameters))

    def _system(self, assemble: Assemble) -> StateSpace:
        return self._each(lambda own: own._assembled(assemble))

    def _assembled(self, assemble: Assemble) -> StateSpace:
        context = self._context()
        sections = context.poles.sections()
        H = _coefficients(context.youla, sections, context.constraints, self.theta)
        return with_sample_time(assemble(context, sections, H), self._dt)

    def _each(self, function: Callable[..., T], *arguments: Any) -> T:
        """For each member of a batch. One that is not finite has a zero derivative."""

        def of_one(response: Response) -> T:
            return guarded(function, all_finite, response, *arguments)

        return over_batch(of_one, self.theta.ndim - 2)(self)


def response_of(context: Context, H: Coefficients, dt: float, *, hidden: bool) -> Response:
    """A `hidden` context, which must be known, leaves only the trainable leaves."""
    theta = _theta(context.youla, context.poles.sections(), context.constraints, H)
    parameters = context.poles.parameters if context.poles.parameters.size else None
    held = (None, Constant(context)) if hidden else (sealed(context), None)
    return Response(theta, parameters, *held, dt)


def _context_for(arguments: Arguments) -> tuple[Context, Count]:
    """With the status of the H2 optimum. Stable plants get the same leaves as the others."""
    poles = cast(Array, arguments.poles)
    check_arguments_size(arguments, len(poles), arguments.nominal.base)
    loop = raise_if_failed(arguments, nominal_loop(arguments, bare=not len(poles)))
    best, terms = solve_for(*constant((arguments, loop, poles))), arguments.problem.terms
    if is_concrete(best.status) and (status := Status(int(best.status))) != Status.SUCCESS:
        youla = constant(loop.youla)
        known = is_concrete(youla) and explain(status, youla, len(poles), terms.specs, best.margins)
        raise DesignError(known or status.message, status)
    constraints = terms.equalities(loop.youla.plant)
    return Context(loop.youla, fixed_poles(poles), constraints, arguments.continuous), best.status


@compiled
def _at_optimum(context: Context, status: Count) -> tuple[Coordinates, Sealed]:
    youla, seal = context.youla, sealed(context)
    size = youla.function_count(context.poles.count) * youla.plant.B.shape[1]
    seal = with_fields(seal, unit=jnp.where(status == Status.SUCCESS, seal.unit, jnp.nan))
    return jnp.zeros((size, len(youla.whiten))), seal


def _poles(context: Context) -> Complex[Array, " count"]:
    image = context.youla.plant._image
    return stated_poles(context.poles.values(), image and image.rate)


def _controller(context: Context, sections: Sections, H: Coefficients) -> StateSpace:
    return stated_controller(controller_of(context.youla, sections, H), context.youla.plant)


def _closed_loop(context: Context, sections: Sections, H: Coefficients) -> StateSpace:
    return context.stated(closed_loop_of, Continuous.loop, sections, H)


def _error(context: Context, sections: Sections, H: Coefficients) -> StateSpace:
    return context.stated(error_of, Continuous.error, sections, H)


@compiled
def _system_response(context: Context, sections: Sections, H: Coefficients) -> StateSpace:
    """Φx stacked on Φu."""
    youla, own = context.youla, (context.continuous or context.youla).plant
    plant, image = Plant(own.A, own.B, Cy=own.Cy), youla.plant._image
    if image is None:
        return loop_of(youla, sections, H, plant)
    return from_image(
        loop_of(youla, sections, H, image_of_plant(plant, image)), image.rate, plant.Dzw
    )


def _phi_x(context: Context, sections: Sections, H: Coefficients) -> StateSpace:
    return channels(_system_response(context, sections, H), slice(len(context.youla.plant.A)))


def _phi_u(context: Context, sections: Sections, H: Coefficients) -> StateSpace:
    return channels(_system_response(context, sections, H), slice(len(context.youla.plant.A), None))


@compiled
def _coefficients(
    youla: Youla, sections: Sections, constraints: tuple[Interpolation, ...], theta: Coordinates
) -> Coefficients:
    spa = build_spa(youla, sections, constraints, explicit=False)
    return spa.at(theta / _unit(youla)).coefficients()


@compiled
def _theta(
    youla: Youla, sections: Sections, constraints: tuple[Interpolation, ...], H: Coefficients
) -> Coordinates:
    return _unit(youla) * build_spa(youla, sections, constraints, explicit=False).coordinates(H)


def _unit(youla: Youla) -> Number:
    """Of θ, which is that of the H2 norm."""
    return 1.0 if youla.plant._image is None else h2_unit(constant(youla.plant._image.rate))
