"""The search of `design_tracking`: pole placement for the gain, the observer and Q together.

Ackermann's formula gives the gain and the observer for any poles. The search descends on

    log(least cost for these poles) + weight·log(the loop's time constant)
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._design.limits import check_size
from .._design.plan import MAX_HORIZON, Plan, shared_length
from .._design.result import Design, design_of
from .._design.solving import Task, solve
from .._parameterization.output_feedback import OutputFeedback, output_feedback
from .._parameterization.youla import NominalLoop
from .._poles.sections import Factors, factors_from, parameters_of
from .._poles.sets import PoleSet
from .._problem.error_norms import norm_costs
from .._problem.problem import Problem, Terms
from .._solvers.options import SolverOptions
from .._solvers.pole_objective import LeastCost, Placement
from .._solvers.pole_search import Parameters, Path, PoleObjective, best_step, search_poles
from .._status import first_failure
from .._systems.arguments import on_device
from .._systems.plant import Plant, plant_of
from .._systems.realization import Matrices, reachable_blocks, zeros_of
from .._systems.statespace import pad, static_gain, system_of, with_fields
from .._tracing.control import Number, staged
from .._tracing.programs import compiled
from .dead_time import Delayed, all_pass_delay
from .step_limits import Limits

# In each phase of the search, a quarter of these is spent at most.
_EVALUATIONS = 80
_TOLERANCE, _MAX_STEPS = 1e-3, 20_000
# Of the H2 norm, and as much again for each sample of dead time. The peak alone would prefer a
# sudden first move, which gains 2% and leaves little margin for an error in the dead time.
_H2_WEIGHT = 0.05


class _Ackermann(NamedTuple):
    """Ackermann's formula, in the Hessenberg coordinates where it needs no inverse."""

    hessenberg: Float[Array, "n n"]
    coordinates: Float[Array, "n n"]
    last_row: Float[Array, " n"]

    def gain(self, poles: Factors) -> Float[Array, "1 n"]:
        def shifted(row: Array, pole: Array) -> Array:
            return row @ self.hessenberg - pole * row

        row = self.last_row
        for centre, discriminant in zip(poles.centres, poles.discriminants, strict=True):
            row = shifted(shifted(row, centre), centre) - discriminant * row
        for pole in poles.single:
            row = shifted(row, pole)
        return -(row @ self.coordinates.T)[None]


def _ackermann(model: Matrices) -> _Ackermann:
    Q = np.hstack(reachable_blocks(model.A, model.B, 0))
    H = np.triu(Q.T @ model.A @ Q, -1)
    last_row = np.eye(len(H))[-1] / (np.prod(np.diag(H, -1)) * (Q.T @ model.B)[0, 0])
    return _Ackermann(*map(on_device, (H, Q, last_row)))


class _AllPoles(Placement):
    """The parameters are those of the gain's, the observer's and Q's poles, in turn."""

    loop: OutputFeedback
    formulas: tuple[_Ackermann, _Ackermann]
    radius: Number
    # The weight of the logarithm of the loop's time constant.
    slowness_weight: Number

    def groups(self, values: Array) -> list[Array]:
        n = len(self.loop.plant.A)
        return jnp.split(values, [n, 2 * n])

    @compiled
    def place(self, parameters: Parameters) -> tuple[OutputFeedback, PoleSet]:
        *placed, free = self.groups(parameters)
        pairs = zip(self.formulas, placed, strict=True)
        gain, observer = (formula.gain(factors_from(own, self.radius)) for formula, own in pairs)
        loop = with_fields(self.loop, gain=gain, observer=observer.T)
        return loop, PoleSet(jnp.zeros(0, complex), free, self.radius)

    @compiled
    def penalty(self, parameters: Parameters) -> Number:
        """Σ 1/(1 − pᵢpⱼ) over each pair of poles is about their time constant, and is smooth."""
        total = 0
        for own in self.groups(parameters):
            centre, discriminant, single = factors_from(own, self.radius)
            total += jnp.sum(2 / (1 - centre**2 + discriminant)) + jnp.sum(1 / (1 - single**2))
            for distance in (1 - centre, 1 + centre):
                total += jnp.sum(distance / (distance**2 - discriminant))
        return self.slowness_weight * jnp.log(total)

    @compiled
    def parameters_of(self, poles: Array) -> Parameters:
        return jnp.concatenate([parameters_of(own, self.radius) for own in self.groups(poles)])


def place_poles(G: Delayed, dt: float, limits: Limits, order: int, *, patience: int) -> Design:
    """Moves every closed-loop pole, and solves the convex problem for each placement.

    `order` leaves out the states that hold the delay.
    """
    model, early = G.core, limits.earlier_by(G.samples * dt)
    # The time constant that the loop should have, in samples, and the longest that it may.
    wanted = 300 if early.settling_time is None else max(early.settling_time / dt / 1.5, 1)
    # A slow zero needs a pole beside it.
    slowest = max(patience * wanted, _time_constant_beside(zeros_of(model)))
    # Behind dead time, a response much faster than the plant has to cancel its stable modes.
    cancels = G.samples > 0 and patience > 1
    if cancels:
        modes = np.linalg.eigvals(model.A)
        slowest = max(slowest, _time_constant_beside(modes[abs(modes) < 1 - 1 / MAX_HORIZON]))
    stated, horizon = _terms_of(limits, dt, G.samples, G.samples + 12 * slowest)
    terms = stated.in_samples(dt)
    input_weight = _input_weight(model, wanted)
    whole = _loop_of(G.whole(), input_weight)
    problem = Problem(whole.plant, None, None, terms)
    check_size(problem, None, order - len(model.A), horizon, coarse=False)

    formulas = _ackermann(model), _ackermann(model.transposed())
    radius = np.float64(math.exp(-1 / slowest))
    # A share of the cost, to which the dead time adds a part that no controller changes.
    share = np.float64(0.1 if limits.settling_time is None else 0.02)
    searched = _early_loop(G, input_weight) if G.samples else whole
    placement = _AllPoles(searched, formulas, radius, share / (1 + _H2_WEIGHT * G.samples))
    options = SolverOptions(np.float64(_TOLERANCE), np.int_(_MAX_STEPS))
    early_terms, early_horizon = _terms_of(early, dt, G.samples, 12 * slowest)
    objective = LeastCost(placement, early_terms.in_samples(dt), early_horizon, options)
    guesses = _starts(model, order, slowest, cancels=cancels)
    starts = [placement.parameters_of(on_device(poles + 0j)) for poles in guesses]
    best, poles = placement.place(_search(objective, starts))
    gain, observer = np.asarray(best.gain), np.asarray(best.observer)
    gain, observer = gain @ G.prediction(), np.pad(observer, ((0, G.samples), (0, 0)))
    loop = with_fields(whole, gain=on_device(gain), observer=on_device(observer))
    decay = np.float64(slowest + G.samples)
    nominal = NominalLoop(loop, first_failure(), on_device(np.False_), decay)
    solution = solve(Task(nominal, terms, Plan(horizon), options), poles)
    return design_of(solution, nominal, stated, dt)


def _terms_of(limits: Limits, dt: float, delay: int, lasting: float) -> tuple[Terms, int]:
    """With a horizon for responses that last so many samples."""
    weights = (on_device(np.float64(own)) for own in (_H2_WEIGHT * (1 + delay), 1))
    terms = Terms(norm_costs(*weights), limits.specs())
    return terms, shared_length(max(min(lasting, MAX_HORIZON), terms.stated_horizon(dt) + 1, 256))


@staged
def _search(objective: PoleObjective, starts: list[Parameters]) -> Parameters:
    first = objective.in_phase(np.int_(0), np.float64(1))
    start = min(starts, key=lambda parameters: first.evaluate(parameters).value)
    path = search_poles(objective, start, _EVALUATIONS)
    return _best_parameters(path)


@compiled
def _best_parameters(path: Path) -> Parameters:
    return path.parameters[best_step(path.scores)]


def _time_constant_beside(roots: np.ndarray) -> float:
    """That which admits a pole beside each slow, stable root."""
    radii = [abs(root) for root in roots if root.real > 0 and abs(root) < 1]
    return min(-1.2 / math.log(max(radii, default=0.1)), MAX_HORIZON / 12)


def _input_weight(model: Matrices, time_constant: float) -> float:
    """Light beside the output that the input causes at the loop's pace."""
    A, B, C, D = model
    z = np.exp(1j * min(3 / time_constant, 1)) * (1 + 0.5 / time_constant)
    return 0.02 * abs((C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D).item())


def _loop_of(model: Matrices, input_weight: float) -> OutputFeedback:
    """From r to (y, u). Its cost is the peak of the sensitivity, with that weight on u."""
    A, B, C, D = model
    plant = Plant(A, B, 0 * B, np.vstack([C, 0 * C]), np.vstack([D, [[1]]]), Cy=-C, Dyw=1, Dyu=-D)
    target, weight = static_gain(np.eye(2, 1)), static_gain(np.diag([1, input_weight]))
    return jax.tree.map(on_device, output_feedback(plant, target, weight, None))


def _early_loop(G: Delayed, input_weight: float) -> OutputFeedback:
    """From r to (y, u, r), with y early by the delay. Only its cost approximates the delay."""
    loop, (A, B, C, D) = _loop_of(G.core, input_weight), all_pass_delay(G.samples)
    P = loop.plant
    plant = plant_of(P.A, P.B, P.Bw, pad(P.C, 1), pad(P.D, 1), np.eye(3, 1, -2), P.Cy, P.Dyw, P.Dyu)
    direct = np.array([[D.item(), 0, -1], [0, input_weight, 0]])
    weight = system_of(A, B @ np.eye(1, 3), np.eye(2, 1) @ C, direct)
    loop = with_fields(loop, plant=plant, target=None, weight=weight)
    return jax.tree.map(on_device, G.predicting(loop))


def _starts(model: Matrices, order: int, slowest: float, *, cancels: bool) -> list[np.ndarray]:
    """One repeated pole or pair at each speed, and the same around the plant's stable modes."""
    modes, n, starts = np.linalg.eigvals(model.A), len(model.A), []
    for time_constant in np.geomspace(0.4, 0.9 * slowest, 10):
        for swing in (0, 0.8):
            pole = np.exp((-1 + 1j * swing) / time_constant)
            groups = [
                [*[pole, pole.conjugate()] * (size // 2), *[abs(pole)] * (size % 2)]
                for size in (n, n, order - n)
            ]
            starts.append(np.concatenate(groups))
            if (fast := np.abs(modes) < abs(pole)).any():
                kept = np.where(fast, modes, abs(pole))
                starts.append(np.concatenate([kept, kept, groups[2]]))
    if cancels:
        # An observer that leaves those modes alone is Smith's predictor.
        stays = np.abs(modes) < math.exp(-1 / slowest)
        for radius in np.exp(-1 / np.geomspace(0.4, 0.9 * slowest, 10)):
            observer = np.where(stays, modes, radius)
            starts.append(np.concatenate([[radius] * n, observer, [radius] * (order - n)]))
    return starts
