"""What an earlier design lends to `design(start=...)`.

| It has | The new design |
| poles | keeps them, unless it is given others |
| a solver's state | resumes from it (`_solvers/warm_start.py`) |
| coefficients | resumes from them, if its cost is not convex |
| a nominal controller of its own | keeps it, unless it is given a gain |
| an LQG regulator and filter | improves them by policy iteration, until they are this plant's |
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._parameterization.output_feedback import OutputFeedback
from .._parameterization.state_feedback import unstable_part
from .._systems.arguments import on_host
from .._systems.connect import with_feedthrough
from .._systems.plant import Image, Plant
from .._tracing.derivatives import constant
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .arguments import Start, known_weights
from .result import Design


def as_start(start: Any, plant: Plant) -> Start | None:
    if start is None:
        return None
    _check(start, plant)
    with at_once():
        start = start._unpadded() if is_concrete(start) else start
    if start.cost.dtype != plant.A.dtype:
        start = _in_this_precision(start)
    youla, poles = start._youla, start._poles
    has_bound, places = start._global_lower_bound is not None, poles.count
    if not youla.function_count(poles.count):
        # Only a design for a mixed cost has found that its central controller needs no poles.
        is_mixed = all(weight is not None for weight in known_weights(start._terms))
        return Start() if has_bound and is_mixed else None
    is_lqg = isinstance(youla, OutputFeedback) and youla.gain is not None
    # The gain of the paper's class serves only the arithmetic, and is found again.
    base = None if is_lqg or unstable_part(youla) is not None else youla.base
    image = youla.plant._image
    if image is not None:
        # The base is lent as the continuous controller that it is.
        base = base and with_feedthrough(youla.plant, base)
        image = constant(Image(image.rate, base and image.feedthrough))
    warm_start, lqg, H = constant((start._warm_start, start._lqg, start._coefficients))
    if warm_start is not None:
        places = len(warm_start.variables) // plant.B.shape[1] - youla.has_constant(poles.count)
    kept = (start.stats.learning, has_bound, start._bound_with_limits is not None)
    lent = Start(poles, places, base, lqg, warm_start, *kept, image=image, coefficients=H)
    if isinstance(youla, OutputFeedback) and youla.gain is not None and start._terms.has_limits:
        return lent._replace(is_open=~on_host(youla.gain).any())
    return lent


def _check(start: Any, plant: Plant) -> None:
    if not isinstance(start, Design):
        raise TypeError(f"start is a {type(start).__name__}. Pass what spajax.design returned.")
    if np.ndim(start.cost):
        raise ValueError("start is a batch. Map over it along with the plants, with jax.vmap.")
    if bool(start._dt) != bool(plant.dt):
        raise ValueError(
            "start and plant are not both continuous, or both discrete. Pass a design in the "
            "plant's time domain, or leave start out."
        )
    earlier, now = _sizes(start._youla.plant), _sizes(plant)
    if earlier != now:
        raise ValueError(
            f"start was designed for a plant with {earlier}, and this one has {now}. "
            "Pass a design for a plant of the same sizes, or leave start out."
        )


def _sizes(plant: Plant) -> str:
    (n, p), (m, q) = plant.B.shape, plant.Dzw.shape
    sensors = "state feedback" if plant.Cy is None else f"{len(plant.Cy)} sensors"
    return f"{n} states, {p} inputs, {q} disturbances, {m} outputs and {sensors}"


@compiled
def _in_this_precision(start: Design) -> Design:
    kinds = {"f": float, "c": complex, "i": int, "b": bool}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, kinds[leaf.dtype.kind]), start)
