"""The best Riccati controller of any plant, and a lower bound over all controllers.

A regular problem takes one trial. Where a zero on the circle leaves no optimum, or the optimum
needs gains that rounding spoils, two more kinds follow:

- Regularized trials stop the regulators earlier and earlier, for as long as the cost allows.
- Relaxed trials move the zeros inside the circle. That can only lower the optimum, so their bound
  holds for the problem as posed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.tracing import bound_rounding, epsilon, or_one, select, when, with_derivative
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .central import central
from .levels import Level, bracket
from .problem import Regulated, regulated, sides
from .regulator import MAX_STEPS
from .tuning import Tuned, Weights, h2_despite_rounding, tune, untuned

# Each regularized trial stops this many steps earlier, which quadruples a simple zero's margin.
_RETREAT = 2
# Large gains amplify rounding. An optimum within this factor of it proves no bound but zero.
_AMPLIFIED = 1e3
# The factor between successive weights on the inputs, and the weight at which to give up.
_BLUNTER, _BLUNTEST = 10.0, 0.1
# Measured costs are noisy next to the circle, so one dearer trial does not end the retreat.
_PATIENCE = 3
# A cost that grows by this factor in a retreat has an optimum of about zero. The retreat then goes
# on regardless, for as many trials as lead from the last clear step to a margin of about 1e-6.
_STEEP, _RETREATS_TO_SAFETY = 1.25, 5
# (a, b) for each relaxation T(z) → T(z + a·z + b·(z − 1)), mildest first. The term in b leaves
# z = 1 alone, near which a finely sampled plant has all its dynamics.
_RELAXATIONS = (
    (0.0, 0.0),
    *((share * b, b) for b in (1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2) for share in (0, 1e-3, 1)),
)


class Synthesis(NamedTuple):
    start: Regulated
    level: Level
    # Infinite if no controller was found.
    cost: Float[Array, ""]
    regularized: Bool[Array, ""]
    # Zero if none was proven.
    lower_bound: Float[Array, ""]

    @property
    def found(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.cost)

    def controller(self, plant: Plant) -> StateSpace:
        """With its derivative in the plant. The level keeps its distance from the optimum."""
        penalized, level = self.start.penalized(plant), self.level
        tightness = with_derivative(level.tightness, _level_step, penalized, (self.start, level))
        return central(penalized, self.start, level._replace(tightness=tightness)).controller


def _level_step(plant: Plant, held: tuple[Regulated, Level]) -> Array:
    """Near the optimum, the entropy's level sets run parallel to it."""
    start, level = held

    def entropy(plant: Plant, tightness: Array) -> Array:
        return central(plant, start, level._replace(tightness=tightness)).entropy

    fixed, tightness = jax.lax.stop_gradient(plant), level.tightness
    _, slope = jax.jvp(lambda t: entropy(fixed, t), (tightness,), (jnp.ones_like(tightness),))
    return jnp.where(tightness > 0, -entropy(plant, tightness) / or_one(slope), 0)


class _Trials(NamedTuple):
    # How far the regularized and the relaxed trials have come. The first trial is of neither kind.
    retreats: Int[Array, ""]
    relaxations: Int[Array, ""]
    bluntness: Float[Array, ""]
    retreating: Bool[Array, ""]
    # The sides that are to be regularized, and the steps from which they retreat.
    singular: Bool[Array, " sides"]
    clear_steps: Int[Array, " sides"]
    best: Synthesis
    # The cost that a regularized trial is compared with, and how many in a row have been dearer.
    reference: Float[Array, ""]
    dearer: Int[Array, ""]
    # NaN until there is one.
    bound: Float[Array, ""]

    def has_bound(self) -> Bool[Array, ""]:
        """A bound above a cost that was attained shows a fault, and does not count."""
        return self.bound <= self.reference * (1 + bound_rounding())


def synthesize(
    plant: Plant, weights: Weights, tol: Float[Array, ""], *, with_bound: bool = True
) -> Synthesis:
    """Regularization may add half of `tol` to the cost. The result carries no derivative."""
    plant, weights, tol = jax.lax.stop_gradient((plant, weights, tol))

    def unfinished(state: _Trials) -> Array:
        relaxing = with_bound & state.best.found & ~state.has_bound()
        return state.retreating | (relaxing & (state.relaxations + 1 < len(_RELAXATIONS)))

    def attempt(state: _Trials) -> _Trials:
        first, designing = state.retreats == 0, state.retreating
        regularizing = designing & ~first
        relaxations = jnp.where(designing, 0, state.relaxations + 1)
        earlier = jnp.maximum(state.clear_steps - _RETREAT * (state.retreats - 1), 1)
        steps = jnp.where(regularizing & state.singular, earlier, MAX_STEPS)

        tried = _relaxed(plant, *jnp.array(_RELAXATIONS)[relaxations])
        start, convergence = regulated(tried, steps, jnp.where(designing, state.bluntness, 0))
        modified = regularizing | (designing & (state.bluntness > 0))
        proves = ~modified & convergence.optimal.all()
        usable = jnp.where(regularizing, convergence.stabilized, convergence.optimal).all()
        tuned, bound = _solve(tried, start, weights, usable, designing)

        # Where the optimum is zero, all the cost is the regularization's and none is affordable.
        vanishing = state.best.regularized & (tuned.cost > _STEEP * state.reference)
        vanishing &= jnp.isfinite(tuned.cost) & (state.retreats <= _RETREATS_TO_SAFETY)
        reference = jnp.where(vanishing, tuned.cost, jnp.minimum(state.reference, tuned.cost))
        affordable = jnp.isfinite(tuned.cost) & (tuned.cost <= reference * (1 + tol / 2))
        dearer = jnp.where(affordable, 0, state.dearer + jnp.isfinite(tuned.cost))

        singular = jnp.where(first, ~convergence.regular, state.singular)
        room = (singular & (steps > 1)).any()
        # If no retreat has given a sound controller, its gains are too large. Start again, blunter.
        blunt = ~room & jnp.isinf(reference) & (state.bluntness < _BLUNTEST)
        bluntness = jnp.maximum(_BLUNTER * state.bluntness, epsilon() ** 0.5)
        stabilizable = regularizing | convergence.stabilized.all()
        trial = Synthesis(start, tuned.level, tuned.cost, modified, jnp.zeros(()))
        return _Trials(
            retreats=jnp.where(blunt, 0, state.retreats + 1),
            bluntness=jnp.where(blunt, bluntness, state.bluntness),
            relaxations=relaxations,
            retreating=designing & stabilizable & (blunt | (room & (dearer < _PATIENCE))),
            singular=singular,
            clear_steps=jnp.where(first, convergence.clear_steps, state.clear_steps),
            best=select(affordable | first, trial, state.best),
            reference=reference,
            dearer=dearer,
            bound=jnp.where(proves, bound, state.bound),
        )

    shapes = eqx.filter_eval_shape(regulated, plant, jnp.zeros(sides(plant), int), tol)
    start, posed = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    level, infinite = untuned(start)
    nothing = Synthesis(start, level, infinite, jnp.array(False), jnp.zeros(()))
    zero, true, unknown = jnp.array(0), jnp.array(True), jnp.nan * infinite
    end = jax.lax.while_loop(
        unfinished,
        attempt,
        _Trials(
            zero,
            zero,
            jnp.zeros(()),
            true,
            posed.regular,
            posed.clear_steps,
            nothing,
            infinite,
            zero,
            unknown,
        ),
    )
    return end.best._replace(lower_bound=jnp.where(end.has_bound() & end.best.found, end.bound, 0))


def _solve(
    plant: Plant, start: Regulated, weights: Weights, usable: Array, designing: Array
) -> tuple[Tuned, Array]:
    """A level with its cost, which is infinite unless `designing`, and a bound on the optimum."""
    penalized, nothing = start.penalized(plant), untuned(start)
    least_h2 = start.least_h2(penalized)

    def search() -> tuple[Tuned, Array]:
        # ‖T‖₂ ≤ √rank·‖T‖∞.
        floor = least_h2 / min(plant.Dzw.shape) ** 0.5
        infeasible, feasible = bracket(penalized, start, floor)
        tunable = designing & jnp.isfinite(feasible)
        return when(tunable, lambda: tune(plant, start, weights, feasible), nothing), infeasible

    tuned, least_hinf, designed = nothing, None, usable & designing
    if weights.hinf is not None:
        tuned, least_hinf = when(usable, search, (nothing, jnp.zeros(())))
        designed = jnp.isfinite(tuned.cost)
    h2 = when(designed, lambda: h2_despite_rounding(plant, start, tuned.level), nothing.cost)
    cost = weights.cost(h2, None) if weights.hinf is None else tuned.cost
    sound = Tuned(tuned.level, jnp.where(jnp.isfinite(h2), cost, jnp.inf))
    vanishes = least_h2 <= _AMPLIFIED * start.rounding(plant)
    return sound, jnp.where(vanishes, 0, weights.cost(least_h2, least_hinf))


def _relaxed(plant: Plant, a: Array, b: Array) -> Plant:
    """The plant with z + a·z + b·(z − 1) for z.

    That maps the outside of the circle into itself and keeps infinity, so it raises neither norm
    of any closed loop (by the maximum principle, and by Littlewood's subordination theorem).
    """
    shrink = (a + b) / (1 + a + b)
    A = (
        plant.A
        - shrink * (plant.A - jnp.eye(len(plant.A)))
        - a / (1 + a + b) * jnp.eye(len(plant.A))
    )
    return eqx.tree_at(
        lambda plant: (plant.A, plant.B, plant.Bw),
        plant,
        (A, (1 - shrink) * plant.B, (1 - shrink) * plant.Bw),
    )
