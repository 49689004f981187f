"""Seeded families of problems that are hard on the numerics. Each has one shape.

Those that take `sampled` are continuous without it, and are otherwise the same plants.
"""

from typing import Any

import control
import numpy as np
import scipy.linalg
import scipy.signal

import spajax

from .peers import System, arrays


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _sampled(system: Any, dt: float, method: str) -> System:
    if not dt:
        return System(*arrays(system))
    return System(*scipy.signal.cont2discrete(tuple(arrays(system)), dt, method)[:4])


def _sample_time(rng: np.random.Generator) -> float:
    """10 to 10,000 times a bandwidth of 1 radian per unit of time."""
    return _log_uniform(rng, 1e-4, 1e-1)


def mixed_sensitivity(G: Any, W1: Any, W2: np.ndarray, W3: Any, dt: float) -> spajax.Plant:
    """z = (W₁e, W₂u, W₃Gu) and y = e = w − Gu, from continuous systems. G is strictly proper."""
    G, W1, W3 = _sampled(G, dt, "zoh"), _sampled(W1, dt, "bilinear"), _sampled(W3, dt, "bilinear")
    n, n1, n3, p = len(G.A), len(W1.A), len(W3.A), len(W2)
    A = scipy.linalg.block_diag(G.A, W1.A, W3.A)
    A[n:, :n] = np.vstack([-W1.B @ G.C, W3.B @ G.C])
    C = np.zeros((3 * p, len(A)))
    C[:p, : n + n1] = np.hstack([-W1.D @ G.C, W1.C])
    C[2 * p :, :n], C[2 * p :, n + n1 :] = W3.D @ G.C, W3.C
    return spajax.Plant(
        A,
        np.pad(G.B, ((0, n1 + n3), (0, 0))),
        np.pad(W1.B, ((n, n3), (0, 0))),
        C,
        np.pad(W2, ((p, p), (0, 0))),
        Dzw=np.pad(W1.D, ((0, 2 * p), (0, 0))),
        Cy=np.pad(-G.C, ((0, 0), (0, n1 + n3))),
        Dyw=np.eye(p),
        dt=1 if dt else 0,
    )


def _error_weight(peak: float, bandwidth: float, leak: float) -> Any:
    return control.ss(-bandwidth * leak, 1, bandwidth * (1 - leak / peak), 1 / peak)


def _output_weight(rng: np.random.Generator) -> Any:
    corner = _log_uniform(rng, 3, 30)
    return control.ss(control.tf([1, corner / 2], [0.01, corner]))


def single_loop(seed: int, sampled: bool = True) -> spajax.Plant:
    """S/KS/T on a stable, unstable, non-minimum-phase or integrating plant of order 3."""
    rng, s = np.random.default_rng(seed), control.tf("s")
    corner, frequency = _log_uniform(rng, 0.03, 0.5), _log_uniform(rng, 1, 10)
    resonance = frequency**2 / (s**2 + 2 * rng.uniform(0.05, 0.9) * frequency * s + frequency**2)
    slow = (
        1 / (s + corner),
        1 / (s - corner),
        (1 - s / _log_uniform(rng, 2, 20)) / (s + corner),
        1 / s,
    )[seed % 4]
    G, dt = control.ss(_log_uniform(rng, 0.3, 30) * slow * resonance), _sample_time(rng)
    peak, bandwidth = rng.uniform(1.3, 3), _log_uniform(rng, 0.3, 1)
    if seed // 4 % 2:
        half = _error_weight(peak**0.5, bandwidth, _log_uniform(rng, 1e-4, 1e-2))
        W1 = half * half
    else:
        roll_off = control.ss(control.tf([0.02, 1], [0.03, 1]))
        W1 = roll_off * _error_weight(peak, bandwidth, _log_uniform(rng, 1e-7, 1e-3))
    W3 = _output_weight(rng)
    return mixed_sensitivity(G, W1, _log_uniform(rng, 0.01, 1, (1, 1)), W3, dt * sampled)


def two_loops(seed: int, sampled: bool = True) -> spajax.Plant:
    """S/KS/T on a random plant with four states, which is unstable for odd seeds."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4))
    A -= (np.linalg.eigvals(A).real.max() + (-0.2 if seed % 2 else 0.1)) * np.eye(4)
    G, dt = control.ss(A, rng.normal(size=(4, 2)), rng.normal(size=(2, 4)), 0), _sample_time(rng)
    errors = [
        _error_weight(2, _log_uniform(rng, 0.1, 1), _log_uniform(rng, 1e-7, 1e-3)) for _ in range(2)
    ]
    outputs = [_output_weight(rng) for _ in range(2)]
    W2 = np.diag(_log_uniform(rng, 0.01, 1, 2))
    return mixed_sensitivity(G, control.append(*errors), W2, control.append(*outputs), dt * sampled)


SINGULARITIES = (
    "no input weight",
    "exact sensors",
    "both",
    "Tustin",
    "double integrator",
    "unweighted integrator",
    "undisturbed oscillator",
    "repeated input and sensor",
)


def singular(seed: int, sampled: bool = True) -> spajax.Plant:
    """Four states, two inputs and two sensors, with each of SINGULARITIES in turn."""
    rng, kind = np.random.default_rng(seed), SINGULARITIES[seed % len(SINGULARITIES)]
    A, B, Bw, C, Cy = (rng.normal(size=shape) for shape in ((4, 4), (4, 2), (4, 3), (3, 4), (2, 4)))
    D, Dyw = (0.3 * rng.normal(size=shape) for shape in ((3, 2), (2, 3)))
    A, dt = A / 2, _log_uniform(rng, 0.01, 0.3)
    if kind in ("no input weight", "both", "Tustin"):
        D[:] = 0
    if kind in ("exact sensors", "both"):
        Dyw[:] = 0
    if kind == "double integrator":
        A[:2], A[2:, :2], A[0, 1], B[0], Bw[0] = 0, 0, 1, 0, 0
        Cy[0], Dyw[0] = np.eye(1, 4), 0
    if kind == "unweighted integrator":
        A[:, 0] = C[:, 0] = 0
    if kind == "undisturbed oscillator":
        A[:2], Bw[:2] = [[0, 1, 0, 0], [-1, 0, 0, 0]], 0
    if kind == "repeated input and sensor":
        B[:, 1], D[:, 1], Cy[1], Dyw[1] = 2 * B[:, 0], 2 * D[:, 0], -Cy[0], -Dyw[0]
    direct = np.block([[np.zeros((3, 3)), D], [Dyw, np.zeros((2, 2))]])
    whole = System(A, np.hstack([Bw, B]), np.vstack([C, Cy]), direct)
    whole = _sampled(whole, dt * sampled, "bilinear" if kind == "Tustin" else "zoh")
    return spajax.Plant.from_system(spajax.StateSpace(*whole, dt=int(sampled)), nmeas=2, ncon=2)


def well_scaled(seed: int, sampled: bool = True) -> spajax.Plant:
    """A regular plant with the shape of `singular`, which is unstable for most seeds."""
    rng = np.random.default_rng(seed)
    A = _log_uniform(rng, 0.01, 0.5) * rng.normal(size=(4, 4))
    B, C, D = (rng.normal(size=shape) for shape in ((4, 5), (5, 4), (5, 5)))
    whole = spajax.StateSpace(scipy.linalg.expm(A) if sampled else A, B, C, D, dt=int(sampled))
    return spajax.Plant.from_system(whole, nmeas=2, ncon=2)


def rescaled(plant: spajax.Plant, seed: int) -> spajax.Plant:
    """The same problem, with up to 1e12 between the units of states, inputs or sensors."""
    rng = np.random.default_rng(seed)
    A, B, Bw, C, D = arrays(plant, "A B Bw C D")
    x, u = (np.diag(_log_uniform(rng, 1e-6, 1e6, size)) for size in B.shape)
    back, sensors = np.linalg.inv(x), {}
    if plant.Cy is not None:
        Cy, Dyw, Dyu = arrays(plant, "Cy Dyw Dyu")
        y = np.diag(_log_uniform(rng, 1e-6, 1e6, len(Cy)))
        sensors = {"Cy": y @ Cy @ x, "Dyw": y @ Dyw, "Dyu": y @ Dyu @ u}
    return spajax.Plant(
        back @ A @ x, back @ B @ u, back @ Bw, C @ x, D @ u, Dzw=plant.Dzw, **sensors, dt=plant.dt
    )


def changed(plant: spajax.Plant, **matrices: Any) -> spajax.Plant:
    names = ("A", "B", "Bw", "C", "D", "Dzw", "Cy", "Dyw", "Dyu", "dt")
    return spajax.Plant(**{name: getattr(plant, name) for name in names} | matrices)


def faster(plant: spajax.Plant, factor: float) -> spajax.Plant:
    """A continuous plant in another unit of time. Its H2 norms are √factor times as large."""
    return changed(
        plant, **{name: factor * np.asarray(getattr(plant, name)) for name in ("A", "B", "Bw")}
    )


def turbine(seed: int | None = None) -> tuple[spajax.Plant, spajax.StateSpace]:
    """The wind turbine of Fang and Fisher (CDC 2024) and its target. A seed moves their numbers."""
    rng = np.random.default_rng(seed)

    def moved(*values: float) -> np.ndarray:
        return np.array(values) * (1 if seed is None else _log_uniform(rng, 0.6, 1.6, len(values)))

    lag, rotor, wanted = 1 - moved(1 - 0.8046, 1 - 0.9889, 1 - 0.944)
    A, B, Bw, C = (
        np.diag([lag, 0, 0, rotor, 0]),
        np.zeros((5, 2)),
        np.zeros((5, 2)),
        np.zeros((4, 5)),
    )
    A[1, 2:], A[2, 0] = moved(0.1177, -0.0112, -0.1332), 1
    B[3, 0], B[4, 1] = moved(0.0111, 1)
    Bw[0, 0], Bw[1, 1], Bw[2, 0] = moved(-0.4885, 1.0069, 2.5)
    C[0, 1:4], C[1, 1:] = moved(0.9066, -0.0364, 1.0218), moved(0.364, 0.9066, -0.2406, -1.0201)
    target = spajax.StateSpace(wanted * np.eye(2), np.diag(moved(-1.1052, -1.1389)), np.eye(4, 2))
    return spajax.Plant(A, B, Bw, C, moved(0.01) * np.eye(4, 2, -2)), target
