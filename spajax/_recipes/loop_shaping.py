"""H∞ loop shaping, by McFarlane and Glover.

The weights give the loop W2·G·W1 the gain that it should have. The controller K that stabilizes
that loop most robustly then changes its gain by little, and G gets W1·K·W2.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.evaluation import measured_on
from .._analysis.shaping import four_block_plant, shaped_plant, whole_controller, with_level
from .._design.arguments import as_arguments, warn_of_float32
from .._design.continuous import stated_controller
from .._design.diagnosis import cause_of, with_cause
from .._design.figures import Shaping
from .._design.result import Design
from .._linalg.safe import all_finite
from .._linalg.tolerances import rough_agreement
from .._parameterization.output_feedback import output_feedback
from .._problem.error_norms import norm_costs
from .._problem.problem import Problem, Terms
from .._riccati.coprime import stabilize_robustly
from .._status import DesignError, Status, first_failure, raise_on_failure, with_float64_advice
from .._systems.arguments import as_scalar
from .._systems.loop_arguments import as_process, weight_after, weight_before
from .._systems.plant import Image, Plant
from .._systems.statespace import StateSpace, in_samples, with_fields, with_sample_time
from .._tracing.control import Count, Flag, Number
from .._tracing.derivatives import constant
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .._tracing.settings import entry_point


@entry_point
def design_loop_shaping(
    G: Any,
    W1: Any = None,
    W2: Any = None,
    *,
    factor: Any = 1.1,
    dt: float | None = None,
    throw: bool = True,
) -> Design:
    """A controller W1·K·W2 from r − y to u, where K stabilizes W2·G·W1 most robustly.

    Args:
        G: The process, in any form that `Plant.mixed_sensitivity` takes.
        W1, W2: The weights before and after G, which may have integrators. None is the identity.
        factor: K is the central controller for this multiple, above 1, of the least level.
        dt: The sample time, by default that of G. A continuous G is then sampled with a hold, and
            continuous weights by `tustin`.
        throw: Raises `DesignError` on failure. If False, read `status`.

    Returns:
        A `Design` with a `least_level`, which should be below about 4, and the `level` that K
        attains. Its closed loop maps r and a disturbance at G's input to (r − y, u), with no
        weights, and its `cost` is the H∞ norm of that.

    Example:
        >>> print(f"{spajax.design_loop_shaping((0, 1, 1)).least_level:.4f}")
        1.4142
    """
    warn_of_float32()
    process = as_process(G, dt)
    outputs, inputs = process.G.D.shape
    W1 = weight_before(1 if W1 is None else W1, "W1", inputs, process.dt)
    W2 = weight_after(1 if W2 is None else W2, "W2", outputs, "output", process.dt)
    factor = as_scalar(factor, "factor")
    if is_concrete(factor) and factor <= 1:
        raise ValueError(
            f"factor is {factor:g}, but a central controller needs a level above the least. Pass "
            "more than 1, such as 1.1."
        )
    plant = four_block_plant(process.in_loop())
    result = guarded(_design, lambda result: result.success, plant, W1, W2, factor)
    if throw and is_concrete(result) and not result.success:
        raise DesignError(_cause(result, W1, W2), Status(int(result.status)), result)
    return raise_on_failure(result) if throw else result


def _cause(failed: Design, W1: StateSpace, W2: StateSpace) -> str:
    """It lies in the shaped plant, of which the design's own `message` knows nothing."""
    status, least = Status(int(failed.status)), float(np.asarray(failed.least_level))
    if status not in (Status.INACCURATE, Status.NO_STABILIZING_SOLUTION) or np.isnan(least):
        cause = cause_of(status, output_feedback(_posed(failed.plant, W1, W2), None, None, None), 0)
        return f"W2·G·W1: {cause} Check also that no weight cancels an unstable pole or zero of G."
    return with_float64_advice(
        f"rounding spoils the controller. The least level is {least:.3g}, and should "
        "be below about 4. Raise factor, or choose other weights."
    )


def _design(plant: Plant, W1: StateSpace, W2: StateSpace, factor: Number) -> Design:
    posed = _posed(plant, W1, W2)
    K, least, found = stabilize_robustly(posed, factor)
    shaping = Shaping(W1, stated_controller(K, posed), W2, least, least)
    controller = with_sample_time(whole_controller(shaping), plant.dt)
    terms = Terms(norm_costs(np.float64(0), np.float64(1)))
    result = with_level(measured_on(Problem(plant, None, None, terms), controller), shaping)
    assert result._shaping is not None
    status = _status(*constant((posed, factor, found, result.status, result._shaping)))
    status = with_cause(status, np.float64(0), constant(posed))
    return with_fields(result, **_figures(result.cost, status))


def _posed(plant: Plant, W1: StateSpace, W2: StateSpace) -> Plant:
    """The shaped plant as the Riccati equations take it: in samples, or as its bilinear image."""
    shaped = with_sample_time(shaped_plant(in_samples(plant), W1, W2), plant.dt)
    posed = as_arguments(shaped, None, h2=0, hinf=1, throw=False).problem.plant
    if posed._image is None:
        return posed
    return with_fields(posed, _image=Image(posed._image.rate, _central_feedthrough(shaped)))


@compiled
def _central_feedthrough(shaped: Plant) -> Array:
    """Dᵀ, where W2·G·W1 has D. So a strictly proper loop gets a strictly proper K."""
    assert shaped.Dyu is not None
    return -shaped.Dyu.T


@compiled
def _status(posed: Plant, factor: Array, found: Flag, measured: Count, shaping: Shaping) -> Count:
    attained = shaping.level <= factor * shaping.least_level * (1 + rough_agreement())
    return first_failure(
        (~all_finite(posed), Status.NOT_FINITE),
        (~(factor > 1), Status.BAD_SPECIFICATION),
        (~found, Status.NO_STABILIZING_SOLUTION),
        (~attained | (measured != Status.SUCCESS), Status.INACCURATE),
    )


@compiled
def _figures(cost: Array, status: Count) -> dict[str, Array]:
    return {"cost": jnp.where(status == Status.SUCCESS, cost, jnp.inf), "status": status}
