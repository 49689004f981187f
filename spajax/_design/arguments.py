"""Checks the arguments of `design`: their types and shapes, and their values where known."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float

from .._poles.selection import as_poles
from .._poles.sets import PoleSet, pole_values
from .._problem.error_norms import ErrorH2, is_zero
from .._problem.problem import Problem, Terms
from .._riccati.level_search import Weights
from .._riccati.lqg import Lqg
from .._solvers.learning import Learning, PoleHistory
from .._solvers.options import SolverOptions
from .._solvers.warm_start import WarmStart
from .._status import FOR_FLOAT64
from .._systems.arguments import as_count, as_matrix, as_scalar, on_host
from .._systems.connect import as_controller, gain_on_image_state, without_feedthrough
from .._systems.convert import as_system, is_system
from .._systems.plant import Image, Plant
from .._systems.plant_image import has_fixed_feedthrough
from .._systems.statespace import StateSpace, in_samples, replicate, static_gain
from .._tracing.control import Flag
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import is_float64
from .._warnings import warn
from .continuous import Continuous, posed_on_image
from .feedthrough import h2_terms
from .terms import as_terms
from .values import check_feedthrough, check_frozen, check_known_factors, check_known_poles

DEFAULT_TOL, DEFAULT_MAX_STEPS = 1e-4, 20_000

_warned = False


class NominalController(NamedTuple):
    """A stabilizing controller to build on, if there is one."""

    # On the measurements, or on the observer's estimate.
    base: StateSpace | None = None
    gain: Float[Array, "p n"] | None = None


class Start(NamedTuple):
    """The parts of an earlier design that `start.py` lists. One without a Q has none."""

    # None also if the new design has poles of its own.
    poles: PoleSet | None = None
    # For how many poles the `warm_start` has places.
    places: int = 0
    base: StateSpace | None = None
    lqg: Lqg | None = None
    warm_start: WarmStart | None = None
    # What a design keeps besides, so that it can take its start's place in a scan.
    history: PoleHistory | None = None
    has_global_bound: bool = False
    has_bound_with_limits: bool = False
    # Whether its gain on the estimate was zero, and not that of `lqg`.
    is_open: Flag = np.False_
    # In continuous time. It has a feedthrough only if `base` is what set that.
    image: Image | None = None
    # From which a cost that is not convex resumes.
    coefficients: Array | None = None


class Arguments(NamedTuple):
    problem: Problem
    # The terms as the user stated them, in the time of `dt`.
    stated: Terms
    dt: float
    nominal: NominalController
    # None if they are to be chosen.
    poles: Complex[Array, " count"] | None
    max_order: int | None
    horizon: int | None
    options: SolverOptions
    learning: Learning | None
    progress: bool
    throw: bool
    start: Start | None = None
    # In continuous time, `problem`, `nominal` and `poles` are those of the bilinear image.
    continuous: Continuous | None = None
    has_infinite_h2: Flag = False


def as_arguments(
    plant: Any,
    poles: Any,
    *,
    costs: Any = None,
    h2: Any = None,
    hinf: Any = None,
    target: Any = None,
    weight: Any = None,
    gain: Any = None,
    specs: Any = (),
    learn_poles: Any = False,
    optimizer: Any = None,
    tol: Any = DEFAULT_TOL,
    max_steps: Any = DEFAULT_MAX_STEPS,
    horizon: Any = None,
    max_order: Any = None,
    progress: Any = False,
    throw: Any = True,
    start: Start | None = None,
    needs_h2: bool = True,
) -> Arguments:
    """Without `needs_h2`, a continuous H2 norm that is infinite raises no error."""
    plant = as_plant(plant)
    terms = as_terms(plant, costs, specs, h2=h2, hinf=hinf, weight=weight, target=target)
    poles = None if poles is None else as_poles(poles, finite=False)
    if start is not None and poles is not None:
        start = start._replace(poles=None)
    if throw:
        check_known_factors(terms)
        check_known_poles(poles, plant.dt)
    target, weight = in_samples(_as_target(target, plant)), in_samples(_as_weight(weight, plant))
    lent = None if start is None else start.poles
    arguments = Arguments(
        problem=Problem(in_samples(plant), target, weight, terms.in_samples(plant.dt or 1.0)),
        stated=terms,
        dt=plant.dt,
        nominal=_as_nominal(gain, plant),
        poles=poles,
        max_order=_as_max_order(max_order, poles),
        horizon=None if horizon is None else as_count(horizon, "horizon", 1),
        options=_as_options(tol, max_steps, optimizer),
        learning=as_learning(learn_poles, poles if lent is None else pole_values(lent)),
        progress=bool(progress),
        throw=bool(throw),
        start=start,
    )
    return _without_feedthrough(arguments if plant.dt else _on_image(arguments, needs_h2))


def _on_image(arguments: Arguments, needs_h2: bool) -> Arguments:
    problem, (base, gain), start = arguments.problem, arguments.nominal, arguments.start
    if arguments.learning is not None and arguments.learning.max_radius != 1:
        raise ValueError(
            "learn_poles has a max_radius, which continuous poles lack. Leave it out: they stay in "
            "the left half plane."
        )
    terms = h2_terms(problem.terms)
    has_h2 = any(not (isinstance(own, ErrorH2) and is_zero(own.factor)) for own in terms)
    posed = posed_on_image(problem, base, arguments.poles, start and start.image, has_h2=has_h2)
    if needs_h2 and arguments.throw and is_concrete(posed.are_infinite):
        check_feedthrough(terms, posed.are_infinite, is_given=base is not None)
    if start is not None:
        start = _on_same_image(start, posed.plant, is_replaced=base is not None or gain is not None)
    return arguments._replace(
        problem=Problem(*posed[:3], problem.terms.in_image(cast(Image, posed.plant._image).rate)),
        nominal=NominalController(posed.controller, gain),
        poles=posed.poles,
        start=start,
        continuous=Continuous(*problem[:3]),
        has_infinite_h2=on_host(posed.are_infinite).any(),
    )


def _on_same_image(start: Start, plant: Plant, *, is_replaced: bool) -> Start:
    if start.base is None or start.image is None or is_replaced:
        return start._replace(image=None)
    if plant.Cy is not None and start.image.feedthrough is None and has_fixed_feedthrough(plant):
        raise ValueError(
            "start has no H2 term, so its controller has a feedthrough that would make this "
            "problem's infinite. Leave start out, or start from a design with the same terms."
        )
    return start._replace(base=without_feedthrough(plant, start.base), image=None)


def _without_feedthrough(arguments: Arguments) -> Arguments:
    """The core's controllers take the measurements less what u adds to them."""
    plant, (base, gain) = arguments.problem.plant, arguments.nominal
    if gain is not None and plant._image is not None:
        gain = gain_on_image_state(plant, gain)
    base = base and without_feedthrough(plant, base)
    return arguments._replace(nominal=NominalController(base, gain))


def warn_of_float32() -> None:
    global _warned
    if not is_float64() and not _warned:
        _warned = True
        warn(f"spajax is computing in float32, which limits its accuracy. {FOR_FLOAT64}")


def as_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        remedy = "Plant.from_system(system, nmeas, ncon)" if is_system(plant) else "Plant(A, B)"
        raise TypeError(f"plant is a {type(plant).__name__}. Build one with spajax.{remedy}.")
    if plant.A.ndim > 2:
        raise ValueError("plant is a batch. Design each member with jax.vmap.")
    if is_concrete(plant) and plant.A.dtype != jnp.result_type(float):
        raise ValueError("plant was built before jax_enable_x64 changed. Set that first.")
    return plant


def known_weights(terms: Terms) -> Weights:
    """With None for an H2 weight that is known to be zero, beside one for H∞."""
    h2, hinf = terms.weights()
    return Weights(None if hinf is not None and is_zero(h2) else h2, hinf)


def _as_target(target: Any, plant: Plant) -> StateSpace | None:
    if target is None:
        return None
    target = as_system(target, "target", plant.dt)
    if target.D.shape != plant.Dzw.shape:
        raise ValueError(
            f"target has shape {target.D.shape} (outputs, inputs), but the closed loop from w to z "
            f"has shape {plant.Dzw.shape}. Pad it with zero rows for outputs that should be small."
        )
    return target


def _as_weight(weight: Any, plant: Plant) -> StateSpace | None:
    if weight is None:
        return None
    weight, m = as_system(weight, "weight", plant.dt), len(plant.C)
    if weight.D.shape == (1, 1):
        return compiled(replicate)(in_samples(weight), m)
    if weight.D.shape[1] != m:
        raise ValueError(
            f"weight has {weight.D.shape[1]} inputs. It needs one for each of the {m} entries "
            "of z, or a single input and output to weigh them all."
        )
    return weight


def _as_nominal(gain: Any, plant: Plant) -> NominalController:
    if gain is None:
        return NominalController()
    if is_system(gain):
        return NominalController(as_controller(gain, "gain", plant))
    n, p = plant.B.shape
    matrix = as_matrix(gain, "gain", p, n, "a row per input and a column per state")
    if plant.Cy is None:
        return NominalController(static_gain(matrix))
    return NominalController(gain=matrix)


def _as_max_order(max_order: Any, poles: Array | None) -> int | None:
    if max_order is not None and poles is not None:
        raise ValueError(
            "max_order limits an automatic design, but poles fixes the order. Pass only one."
        )
    return None if max_order is None else as_count(max_order, "max_order")


def _as_options(tol: Any, max_steps: Any, optimizer: Any) -> SolverOptions:
    tol = as_scalar(tol, "tol")
    if is_concrete(tol) and not 0 < float(tol) < 1:
        raise ValueError(f"tol is {tol}. Pass a relative gap between 0 and 1, such as 1e-4.")
    max_steps = as_count(max_steps, "max_steps", 1, 2**31 - 1)
    return SolverOptions(tol, np.int_(max_steps), _as_optimizer(optimizer))


def _as_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}. Pass one from optax, as in optax.adam(0.01).")
    return optimizer


def as_learning(learn_poles: Any, poles: Array | None) -> Learning | None:
    if isinstance(learn_poles, bool | np.bool_):
        return Learning() if learn_poles else None
    if not isinstance(learn_poles, Learning):
        raise TypeError(f"learn_poles is {learn_poles!r}. Pass True, False or a spajax.Learning.")
    _as_optimizer(learn_poles.optimizer)
    if learn_poles.frozen:
        if poles is None or max(learn_poles.frozen) >= len(poles):
            raise ValueError(
                f"learn_poles freezes position {max(learn_poles.frozen)}, which poles does not "
                "have. Give positions in poles, counted from 0."
            )
        check_frozen(poles, learn_poles.frozen)
    return learn_poles
