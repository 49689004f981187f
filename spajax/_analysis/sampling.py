"""A continuous design as the sampled loop that a computer closes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._design.result import Design, as_design
from .._problem.frequency_specs import FrequencyGain
from .._problem.problem import Problem, Terms
from .._status import DesignError, Status, raise_on_failure
from .._systems.arguments import as_sample_time
from .._systems.connect import closed_by
from .._systems.discretize import by_tustin, sampled_filters
from .._systems.plant import Plant
from .._systems.realization import spectral_radius
from .._systems.statespace import StateSpace, by_hold, in_samples, system_of, with_fields
from .._tracing.control import over_batch
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .evaluation import measured_on
from .shaping import sampled_shaping, with_level

# Any faster, and the loop's slow poles cannot be told from 1.
_MAX_HALVINGS = 30
# A loop that is only just stable is of no use. At this share of its sample time, the hold's delay
# takes about a tenth of the phase margin.
_USEFUL_SHARE = 0.1


@entry_point
def sample(design: Design, dt: float, *, throw: bool = True) -> Design:
    """The plant under a hold, and the controller by Tustin's rule, measured again.

    A sampled H2 norm is about √dt times the continuous one. So an `H2Bound` is scaled to match,
    but the factors of the cost stay as they are. A limit that the sampled loop misses shows in
    `status` and `margins`.

    Args:
        design: A continuous `Design` with a working controller, or a batch.
        dt: The sample time.
        throw: Raises `DesignError` if the sampled loop is unstable. If False, read `status`.

    Returns:
        A discrete `Design`, which `export_c` takes.

    Example:
        >>> design = spajax.design(spajax.Plant(1, 1, dt=0), h2=0, hinf=1, tol=0.1)
        >>> print(spajax.sample(design, 0.001).controller.dt)
        0.001
    """
    dt, is_single = as_sample_time(dt), isinstance(design, Design) and not design.cost.ndim
    if not isinstance(design, Design) or (is_single and is_concrete(design)):
        design = as_design(design)
    if design._dt:
        raise ValueError(
            f"design is already sampled, with dt={design._dt:g}. Pass one for a plant with dt=0."
        )
    result = over_batch(lambda own: _sampled(own, dt), design.cost.ndim)(design)
    if not throw:
        return result
    if not is_concrete(result.status):
        return raise_on_failure(result, failed=~jnp.isfinite(result.cost))
    failed = ~np.isfinite(np.asarray(constant(result.cost)))
    if not failed.any():
        return result
    status = Status(int(np.asarray(result.status)[failed][0]))
    if not is_single or not is_concrete(design):
        raise DesignError(
            f"dt is {dt:g}, at which a sampled loop fails. Sample faster.", status, result
        )
    raise DesignError(_too_slow(design, dt) or result.message, status, result)


def _sampled(design: Design, dt: float) -> Design:
    weight, target = sampled_filters(design._stated.weight, design.target, dt)
    terms = Terms(*(tuple(term._sampled(dt) for term in part) for part in design._terms))
    problem = Problem(_held(design.plant, dt), target, weight, terms)
    for spec in terms.specs:
        spec._check(problem.plant)
    result = measured_on(problem, _controller(design, design.controller, dt))
    shaping = design._shaping
    return result if shaping is None else with_level(result, sampled_shaping(shaping, dt))


def _held(plant: Plant, dt: float) -> Plant:
    both = by_hold(_from_both_inputs(in_samples(plant)), dt)
    B, Bw = _split(both.B, plant.B.shape[1])
    return with_fields(plant, A=both.A, B=B, Bw=Bw, dt=dt)


@compiled
def _from_both_inputs(plant: Plant) -> StateSpace:
    return system_of(plant.A, jnp.hstack([plant.B, plant.Bw]), plant.C)


@compiled
def _split(both: Any, inputs: int) -> tuple[Any, Any]:
    return both[:, :inputs], both[:, inputs:]


def _controller(design: Design, controller: StateSpace, dt: float) -> StateSpace:
    """Prewarped at the frequency of the first `FrequencyGain`, where its gain may be infinite."""
    tones = (spec.frequency for spec in design.specs if type(spec) is FrequencyGain)
    return by_tustin(controller, "the controller", dt, next(tones, None))


def _too_slow(design: Design, dt: float) -> str | None:
    """None if the loop is stable, and fails for another reason."""
    controller = design.controller

    def is_stable(dt: float) -> bool:
        plant, sampled = _held(design.plant, dt), _controller(design, controller, dt)
        A = closed_by(in_samples(plant), in_samples(sampled)).A
        return bool(np.isfinite(np.asarray(A)).all()) and spectral_radius(A) < 1

    if is_stable(dt):
        return None
    cause = f"dt is {dt:g}, at which the sampled loop is unstable."
    slower = (
        "design again with a larger tol, or with a weight on every input and noise on every sensor"
    )
    stable = next((own for k in range(_MAX_HALVINGS) if is_stable(own := dt / 2 ** (k + 1))), None)
    if stable is None:
        return f"{cause} No shorter one was found that is stable, so {slower}."
    return (
        f"{cause} It is stable at dt={stable:.3g}. Sample at about dt={_USEFUL_SHARE * stable:.1g} "
        f"or faster, or for a slower controller, {slower}."
    )
