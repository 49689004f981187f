"""Where continuous time enters a design: as the discrete problem of its bilinear image.

The map is exact (`_systems/plant_image.py`). Its rate α follows from the problem's own modes, so
the image is the same in any unit of time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._linalg import lapack
from .._linalg.safe import all_finite, safe_norm, safe_sqrt
from .._linalg.tolerances import rounding
from .._parameterization.youla import Coefficients, Youla, controller_of
from .._poles.sections import Sections
from .._problem.frequency_specs import FrequencyGain
from .._problem.problem import Problem
from .._systems.bilinear import from_image, image_of, poles_from_image, poles_in_image, rate_for
from .._systems.connect import control_path, dual, shape_error
from .._systems.plant import Image, Plant
from .._systems.plant_image import has_fixed_feedthrough, image_of_plant
from .._systems.statespace import StateSpace
from .._tracing.control import Number
from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .feedthrough import (
    Feedthrough,
    are_infinite,
    cancelling_feedthrough,
    h2_terms,
    loop_feedthrough,
)

# Rounding scatters the modes of integrators by less than this share of the loops in A.
_SCATTER = 1e-2


class Continuous(NamedTuple):
    """The systems as the user stated them, whose zeros an image would not give back."""

    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None

    def loop(self, system: StateSpace, image: Image, K: Feedthrough | None) -> StateSpace:
        """The closed loop whose image is `system`, for a controller whose feedthrough is K."""
        return from_image(system, image.rate, _loop_feedthrough(self.plant, K))

    def error(self, system: StateSpace, image: Image, K: Feedthrough | None) -> StateSpace:
        return from_image(system, image.rate, _loop_feedthrough(shape_error(*self), K))


_loop_feedthrough = compiled(loop_feedthrough)


def stated_poles(poles: Complex[Array, " count"], rate: Number | None) -> Complex[Array, " count"]:
    """In the user's time domain, which is discrete if there is no `rate`."""
    return poles if rate is None else poles_from_image(poles, rate)


def stated_controller(controller: StateSpace, plant: Plant) -> StateSpace:
    image = plant._image
    return controller if image is None else from_image(controller, image.rate, image.feedthrough)


def feedthrough_of(youla: Youla, sections: Sections, H: Coefficients) -> Feedthrough | None:
    """The controller's, as far as that of a loop depends on it."""
    plant = youla.plant
    if plant._image is not None and has_fixed_feedthrough(plant):
        return plant._image.feedthrough
    return stated_controller(controller_of(youla, sections, H), plant).D


class Posed(NamedTuple):
    """The images of the systems and poles that the user gave."""

    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    controller: StateSpace | None
    poles: Complex[Array, " count"] | None
    # For each of the `h2_terms`.
    are_infinite: Bool[Array, " terms"]


def posed_on_image(
    problem: Problem,
    controller: StateSpace | None,
    poles: Complex[Array, " count"] | None,
    earlier: Image | None,
    *,
    has_h2: bool,
) -> Posed:
    """`controller` is one to build on. `earlier` is a start's, whose rate its poles assume."""
    return guarded(_posed, all_finite, problem, controller, poles, earlier, has_h2)


@compiled
def _posed(
    problem: Problem,
    controller: StateSpace | None,
    poles: Array | None,
    earlier: Image | None,
    has_h2: bool,
) -> Posed:
    rate = _rate(*constant((problem, controller, poles))) if earlier is None else earlier.rate
    is_given = controller is not None and poles is not None and not len(poles)
    feedthrough = None
    if problem.plant.Cy is not None and (has_h2 or is_given):
        if controller is not None:
            feedthrough = controller.D
        elif earlier is not None and earlier.feedthrough is not None:
            feedthrough = earlier.feedthrough
        else:
            feedthrough = cancelling_feedthrough(problem, h2_terms(problem.terms))
    systems = (problem.target, problem.weight, controller)
    target, weight, controller = (own and image_of(own, rate) for own in systems)
    return Posed(
        image_of_plant(problem.plant, Image(rate, feedthrough, problem.plant.Cy is None)),
        target,
        weight,
        controller,
        None if poles is None else poles_in_image(poles, rate),
        are_infinite(problem, feedthrough),
    )


def _rate(problem: Problem, controller: StateSpace | None, poles: Array | None) -> Float[Array, ""]:
    """Amid the modes of what was given, and with no poles, of the H2 optimum."""
    plant, systems = problem.plant, [problem.target, problem.weight, controller]
    systems = [own for own in systems + problem.terms.filters() if own is not None and own.order]
    own = [lapack.eigvals(system.A) for system in (plant, *systems)]
    known = jnp.concatenate(own if poles is None else [*own, jnp.nan_to_num(poles)])
    modes = [known]
    if poles is None or not len(poles):
        shaped = shape_error(*problem[:3])
        sides = [shaped] if plant.Cy is None else [shaped, dual(plant)]
        modes += [lapack.eigvals(_hamiltonian(control_path(side))) for side in sides]
    tones = (spec for spec in problem.terms.specs if type(spec) is FrequencyGain)
    modes = jnp.concatenate([*modes, *(1j * spec.frequency[None] for spec in tones)])
    # Integrators alone have no time scale but the size of A.
    loops, fastest = safe_sqrt(jnp.sum(jnp.abs(plant.A * plant.A.T))), jnp.max(jnp.abs(modes))
    has_none = fastest <= _SCATTER * loops
    return rate_for(jnp.where(has_none, jnp.max(jnp.abs(plant.A)), modes), known)


def _hamiltonian(path: StateSpace) -> Float[Array, "modes modes"]:
    """Its stable modes are the LQR's, if the inputs that cost nothing stay idle."""
    inverse = lapack.pseudoinverse(path.D, rounding() * safe_norm(path.D))
    B, left = path.B @ inverse, path.C - path.D @ inverse @ path.C
    A = path.A - B @ path.C
    return jnp.block([[A, -B @ B.T], [-left.T @ left, -A.T]])
