"""Ways to choose poles, and the paper's measure of a choice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._linalg import lapack
from .._linalg.flows import cayley
from .._linalg.modes import classify_modes
from .._linalg.tolerances import double_mode_scatter
from .._systems.arguments import as_array, as_count, as_scalar, on_device, on_host
from .._systems.bilinear import poles_from_image, rate_for
from .._systems.convert import as_system
from .._systems.plant import Plant
from .._tracing.known import at_once, is_concrete
from .._tracing.settings import entry_point

MAX_POLES = 4096


def as_poles(value: Any, *, finite: bool = True) -> Complex[Array, " count"]:
    poles = as_array(value, "poles", complex, finite=finite)
    if sum(size > 1 for size in poles.shape) > 1:
        raise ValueError(f"poles has shape {poles.shape}. Pass a vector; batch with jax.vmap.")
    if poles.ndim == 0 and not jnp.iscomplexobj(value) and is_concrete(poles):
        count = complex(poles).real
        if count >= 2 and count % 1 == 0:
            raise ValueError(f"poles is {value}. For that many poles, pass spajax.spiral({value}).")
    if poles.size > MAX_POLES:
        raise ValueError(
            f"poles has {poles.size} entries, past the limit of {MAX_POLES}. Use fewer."
        )
    return poles if poles.ndim == 1 else on_device(on_host(poles).ravel())


@entry_point
def spiral(count: int, radius: Any = 1.0, *, bandwidth: Any = None) -> Complex[Array, " count"]:
    """The paper's Archimedes spiral: poles spread evenly over the disc of this radius.

    2m poles are radius·√(k/(m+1))·exp(±2i√(πk)) for k = 1…m. An odd count adds one at zero.

    Args:
        count: The number of poles.
        radius: That of the disc, above 0 and at most 1.
        bandwidth: For a continuous plant, a frequency near the loop's. Each pole p becomes
            bandwidth·(p − 1)/(p + 1), so about half are slower than that, and half faster.

    Returns:
        The poles, closed under conjugation.

    Example:
        >>> print(np.abs(spajax.spiral(3)).round(3))
        [0.707 0.707 0.   ]
    """
    pairs, odd = divmod(as_count(count, "count", 0, MAX_POLES), 2)
    radius = as_scalar(radius, "radius")
    if is_concrete(radius) and not 0 < float(radius) <= 1:
        raise ValueError(f"radius is {radius}. Pass a number above 0 and at most 1.")
    k = np.arange(1, pairs + 1)
    upper = np.sqrt(k / (pairs + 1)) * np.exp(2j * np.sqrt(np.pi * k))
    poles = np.concatenate([upper, upper.conj(), np.zeros(odd)])
    poles = as_array(poles * (float(radius) if is_concrete(radius) else radius), "poles", complex)
    if bandwidth is None:
        return poles
    bandwidth = as_scalar(bandwidth, "bandwidth")
    if is_concrete(bandwidth) and float(bandwidth) <= 0:
        raise ValueError(
            f"bandwidth is {bandwidth}. Pass a frequency above 0, in radians per unit of time."
        )
    return poles_from_image(poles, bandwidth)


@entry_point
def paper_poles(plant: Plant, count: int, target: Any = None) -> Complex[Array, " count"]:
    """The paper's recipe: the distinct stable poles of plant and target, then a spiral.

    Args:
        plant: The plant, with known values.
        count: The number of poles in all.
        target: The system that the closed loop should match.

    Returns:
        The poles, closed under conjugation.

    Example:
        >>> print(np.abs(spajax.paper_poles(spajax.Plant(0.5, 1), 3)).round(3))
        [0.5   0.707 0.707]
    """
    if not is_concrete((plant.A, target)):
        raise TypeError("plant or target is traced. Call paper_poles outside jit, vmap and grad.")
    matrices = [plant.A] if target is None else [plant.A, as_system(target, "target", plant.dt).A]
    matrices, rate = [A for A in matrices if A.size], None
    if not plant.dt:
        with at_once():
            modes = jnp.concatenate([lapack.eigvals(A) for A in matrices])
            rate = rate_for(modes, modes)
            matrices = [cayley(A / rate)[0] for A in matrices]
    known: list[complex] = []
    for A in matrices:
        with at_once():
            modes, unstable = jax.device_get(classify_modes(A))
        near = double_mode_scatter()
        for mode in np.sort(modes[~unstable & (modes.imag >= 0)]):
            if all(abs(mode - pole) > near for pole in known):
                known += [mode.real] if mode.imag <= near else [mode, mode.conjugate()]
    if as_count(count, "count") < len(known):
        raise ValueError(
            f"count is {count}, but plant and target have {len(known)} distinct stable poles. "
            f"Ask for at least {len(known)}, or use spajax.spiral."
        )
    poles = as_poles(np.concatenate([known, spiral(count - len(known))]))
    return poles if rate is None else poles_from_image(poles, rate)


@entry_point
def covering_radius(poles: Any) -> float:
    """D(P) of the paper's Theorem 1: the greatest distance from the unit disc to its nearest pole.

    Exact: the farthest point is a Voronoi vertex, the end of a Voronoi edge on the circle, or
    opposite a pole.

    Args:
        poles: At least one, with known values.

    Returns:
        The distance.

    Example:
        >>> spajax.covering_radius([0.5])
        1.5
    """
    from scipy import spatial

    def plane(numbers: np.ndarray) -> np.ndarray:
        return np.column_stack([np.real(numbers), np.imag(numbers)])

    points = np.unique(np.asarray(as_poles(poles), dtype=complex))
    if len(points) == 0:
        raise ValueError("poles is empty. Pass at least one pole.")
    # Far corners make any set triangulable, and are never the nearest point.
    fenced = np.concatenate([points, 10 * (1 + np.abs(points).max()) * 1j ** np.arange(4)])
    diagram = spatial.Voronoi(plane(fenced))
    vertices = diagram.vertices @ np.array([1, 1j])
    a, b = fenced[diagram.ridge_points.T]
    normal, offset = (b - a) / abs(b - a), (abs(b) ** 2 - abs(a) ** 2) / (2 * abs(b - a))
    turn = np.exp(1j * np.arccos(np.clip(offset, -1, 1)))
    opposite = -np.exp(1j * np.angle(points))
    spots = np.concatenate([vertices[abs(vertices) <= 1], normal * turn, normal / turn, opposite])
    tree = spatial.KDTree(plane(points))
    return float(tree.query(plane(spots))[0].max())
