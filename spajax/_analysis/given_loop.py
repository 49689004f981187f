"""The loop of a plant and a controller that come from anywhere, and whether it is stable."""

from typing import Any

import jax
import numpy as np

from .._design.response import Response
from .._design.result import Design
from .._systems.convert import as_system, is_system, lacks_sample_time
from .._systems.feedback import Loop, sensed_path, sensitivities
from .._systems.plant import Plant
from .._systems.realization import Matrices, equilibrated, matrices_of
from .._tracing.known import is_concrete

# Rounding moves a pole by this share of A's entries, so one that is no further inside is marginal.
_MARGINAL = 16 * np.finfo(float).eps


def stable_loop(plant: Any, controller: Any) -> Loop:
    """u = Ky for a `Plant`, and u = K(r − Gu) for a plain system. Raises unless that is stable."""
    if hasattr(plant, "cost"):
        raise TypeError(
            "design has a controller of its own. Leave controller out, or pass design.plant."
        )
    if isinstance(controller, Design | Response):
        controller = controller.controller
    if not is_concrete((plant, controller)):
        raise TypeError("the plant or controller is traced. Call this outside jit, vmap and grad.")
    with jax.enable_x64(True):
        loop = _loop(plant, controller)
    if (fault := _fault(loop)) is None:
        return loop
    remedy = "It has no margins: check the controller and its units."
    if _fault(loop._replace(K=_negated(loop.K))) is None:
        sign = "For a Plant, u = Ky with no minus sign"
        if not isinstance(plant, Plant):
            sign = "For a plain system the feedback is negative, u = K(r - y)"
        remedy = f"It is stable with the other sign. {sign}, so negate the controller."
    raise ValueError(f"controller makes a loop that is {fault}. {remedy}")


def _loop(plant: Any, controller: Any) -> Loop:
    if any(np.ndim(getattr(own, "A", 0)) > 2 for own in (plant, controller)):
        raise ValueError("the plant or controller is a batch. Pass one member of it.")
    if isinstance(plant, Plant):
        G, dt = sensed_path(plant), plant.dt
    else:
        timed = (
            own for own in (plant, controller) if is_system(own) and not lacks_sample_time(own)
        )
        system = as_system(plant, "the plant", next((own.dt or 0.0 for own in timed), None))
        G, dt = _negated(matrices_of(system)), system.dt
    K = matrices_of(as_system(controller, "controller", dt))
    if K.D.shape != G.D.T.shape:
        raise ValueError(
            f"controller has {len(K.D)} outputs and {len(K.D.T)} inputs. It needs an output per "
            f"control ({len(G.D.T)}) and an input per measurement ({len(G.D)})."
        )
    return Loop(G, K, dt)


def _negated(system: Matrices) -> Matrices:
    return system._replace(C=-system.C, D=-system.D)


def _fault(loop: Loop) -> str | None:
    """Every mode counts, also one that a zero of the other system hides."""
    try:
        closed = sensitivities(loop.G, loop.K).at_input
    except np.linalg.LinAlgError:
        return "ill-posed, since the two feedthroughs leave u undetermined"
    A = equilibrated(closed).A
    poles = np.linalg.eigvals(A)
    growths = np.abs(poles) - 1 if loop.dt else np.real(poles)
    if (growths < -_MARGINAL * np.abs(A).max(initial=0)).all():
        return None
    worst = complex(poles[np.argmax(growths)])
    return f"unstable, with a pole at {worst if worst.imag else worst.real:.6g}"
