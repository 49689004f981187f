"""How much any other controller could gain on a design."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._bounds.compression import inner_form
from .._bounds.relaxation import GlobalProblem
from .._bounds.tightening import FIRST_POLES, MAX_CHANNELS, channels_of, is_open, tighten
from .._design.arguments import DEFAULT_TOL, known_weights
from .._design.central import candidate_poles, leja_points
from .._design.result import Design, as_design
from .._linalg.tolerances import agreement
from .._poles.sets import pole_values
from .._problem.norms import NormBound
from .._riccati.level_search import Weights
from .._riccati.synthesis import Synthesis, bounding_rate, synthesize
from .._solvers.termination import feasibility
from .._status import Status
from .._systems.arguments import on_device
from .._systems.bilinear import poles_from_image, poles_in_image
from .._systems.plant import Plant
from .._systems.statespace import with_fields
from .._tracing.control import Number, numbers, over_batch, select, staged, when
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .._warnings import warn
from .term_bounds import bound_of_terms


@entry_point
def certify(design: Design) -> Design:
    """Tightens `global_lower_bound`, the cost below which no stabilizing controller can go.

    It covers every H2 and H∞ term, limits included. Other specifications are left out, so it holds
    with them too. If it proves that no controller meets the limits, the bound is infinite and the
    status `INFEASIBLE`. Past its size limits, it warns and keeps a weaker bound.

    Args:
        design: A `Design` with a working controller, which may miss its limits. Or a batch.

    Returns:
        The same design, with that bound in `global_lower_bound` and in its summary.

    Example:
        >>> design = spajax.design(spajax.Plant([[1, 1], [0, 1]], [0, 1]), hinf=1)
        >>> for own in (design, spajax.certify(design)):
        ...     print(f"{1 - own.global_lower_bound / own.cost:.1%}")
        4.6%
        0.0%
    """
    if not isinstance(design, Design) or (is_concrete(design) and not design.cost.ndim):
        as_design(design)
    plain = _without_specs(design)
    design = with_fields(design, _global_lower_bound=plain)
    terms, count = design._terms, design._basis_size
    if not terms.norm_bounds and not (terms.are_separate and len(terms.costs) > 1):
        return design
    if count is None:
        warn(
            "design has too many inputs, disturbances or channels in its H-infinity terms, past "
            "the size limit of certify for costs and limits. Its global_lower_bound leaves out the "
            "limits, and may be far too low. Use fewer channels for a tight one."
        )
        return design
    bound = over_batch(lambda own: _with_terms(own, count), design.cost.ndim)(constant(design))
    if not terms.norm_bounds:
        return with_fields(design, _global_lower_bound=_greater(plain, bound))
    return with_fields(design, _bound_with_limits=bound, status=_verdict(design.status, bound))


def _without_specs(design: Design) -> Array:
    if design._is_mixed and design._is_too_large_to_certify:
        warn(
            f"design has over {MAX_CHANNELS:,} channels (outputs × disturbances), past the size "
            "limit of certify. Its global_lower_bound stays the sum of the two least norms, which "
            "is often 10% low. Use fewer channels for a tight one."
        )
    if design._is_too_large_to_certify or not design._is_mixed:
        return design._bound_without_specs()
    return over_batch(_bound_of, design.cost.ndim)(constant(design))


def _with_terms(design: Design, count: int) -> Array:
    poles, attained = pole_values(design._poles), _cost_within_limits(design)
    problem = design._problem()
    problem = problem._replace(terms=problem.terms.relaxed(problem.plant))
    return on_device(bound_of_terms(problem, poles, count, attained))


@compiled
def _cost_within_limits(design: Design) -> Array:
    """Infinite if the design misses an H2 or H∞ limit."""
    pairs = zip(design.specs, design.margins, strict=True)
    slacks = [margin / spec.bound for spec, margin in pairs if isinstance(spec, NormBound)]
    return jnp.where(jnp.all(jnp.array(slacks) >= -feasibility()), design.cost, jnp.inf)


@compiled
def _greater(first: Array, second: Array) -> Array:
    return jnp.maximum(first, second)


@compiled
def _verdict(status: Array, bound: Array) -> Array:
    proven = (status == Status.SPECIFICATIONS_NOT_MET) & jnp.isinf(bound)
    return jnp.where(proven, Status.INFEASIBLE.value, status)


def _bound_of(design: Design) -> Array:
    known = np.float64(0) if design._global_lower_bound is None else design._global_lower_bound
    weights = known_weights(design._problem().terms)
    return on_device(_tight_bound(design._shaped(), weights, design.cost, known))


@staged
def _tight_bound(plant: Plant, weights: Weights, cost: Number, known: Number) -> Number:
    xp, central = numbers(), synthesize(plant, weights, np.float64(DEFAULT_TOL))
    separate, attained = central.lower_bound, xp.minimum(cost, central.cost)

    def unless_refuted(bound: Number) -> Number:
        """A bound above a cost that was attained shows a fault, and does not count."""
        return select(bound <= attained * (1 + agreement()), xp.maximum(bound, separate), separate)

    def relaxed() -> Number:
        problem, poles = global_problem(plant, weights, central)
        tight = tighten(problem, poles, attained, channels_of(plant))
        return xp.maximum(unless_refuted(tight), plain)

    plain = unless_refuted(known)
    is_mixed = xp.minimum(*weights) > 0
    wanted = is_mixed & (separate > 0) & (cost < np.inf) & is_open(plain, attained)
    return when(wanted, relaxed, plain, usual=True)


def global_problem(
    plant: Plant, weights: Weights, central: Synthesis
) -> tuple[GlobalProblem, Complex[Array, " first"]]:
    """With the first poles to try."""
    poles = leja_points(candidate_poles(plant, central), FIRST_POLES, np.int_(FIRST_POLES))
    if plant._image is not None:
        poles = poles_in_image(poles_from_image(poles, np.float64(1)), bounding_rate(central))
    return GlobalProblem(inner_form(plant, central), weights, central.lower_bound), poles
