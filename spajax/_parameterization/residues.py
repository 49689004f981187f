"""The paper's form of a response: partial fractions Σ Gₖ/(z − pₖ)ʲ.

Gₖ is Cauchy's integral of (z − pₖ)ʲ⁻¹·Φ(z) on a circle around pₖ, by the trapezoidal rule.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from .._linalg.modes import classify_modes
from .._linalg.tolerances import double_mode_scatter
from .._poles.sections import Sections
from .._systems.arguments import on_device
from .._systems.bilinear import poles_from_image
from .._systems.statespace import StateSpace
from .._tracing.known import is_concrete
from .affine import affine_loop
from .state_feedback import unstable_part
from .youla import Youla

_CONTOUR_POINTS = 64


class Residues(NamedTuple):
    """Φx = Σ G[k] / (z − poles[k])^orders[k], and Φu likewise with H; or s for z.

    The chosen poles come first, in their order; the loop's own stable modes follow. A pole that
    occurs again does so with the next order.
    """

    poles: Complex[np.ndarray, " terms"]
    orders: Int[np.ndarray, " terms"]
    G: Complex[np.ndarray, "terms n n"]
    H: Complex[np.ndarray, "terms p n"]


def expand(response: StateSpace, youla: Youla, chosen: Sections) -> Residues:
    """The integral needs no special case for shared or repeated poles."""
    if not is_concrete(response):
        raise TypeError("residues needs known values. Call it outside jit, vmap and grad.")
    if unstable_part(youla) is None:
        modes = affine_loop(youla, chosen).modes()
        modes = np.delete(modes, np.arange(chosen.count) + len(youla.nominal().A))
    else:
        modes, unstable = (np.asarray(part) for part in classify_modes(youla.plant.A))
        modes = modes[~unstable]
    poles = np.concatenate([chosen.poles, modes])
    near = np.abs(poles[:, None] - poles[None, :]) <= double_mode_scatter()
    leaders = near.argmax(axis=1)
    poles = poles[leaders]
    orders = np.array([np.sum(leaders[: k + 1] == leader) for k, leader in enumerate(leaders)])
    widest = 1.0
    if (image := youla.plant._image) is not None:
        poles, widest = (
            np.asarray(poles_from_image(on_device(poles), image.rate)),
            float(image.rate),
        )

    A, B, C = (np.asarray(matrix) for matrix in (response.A, response.B, response.C))
    terms = np.zeros((len(poles), *response.D.shape), dtype=complex)
    turns = np.exp(2j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
    for leader in np.unique(leaders):
        members = leaders == leader
        offsets = turns * np.min(np.abs(poles[~members] - poles[leader]), initial=widest) / 2
        values = [C @ np.linalg.solve((poles[leader] + s) * np.eye(len(A)) - A, B) for s in offsets]
        weights = offsets[None, :] ** orders[members, None] / _CONTOUR_POINTS
        terms[members] = np.tensordot(weights, values, 1)
    n = len(youla.plant.A)
    return Residues(poles, orders, terms[:, :n], terms[:, n:])
