"""The convex problem for fixed poles: one smooth function, and the bound its gradient proves."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.rounding import agreement
from .._linalg.tracing import epsilon, or_one, safe_norm, safe_sqrt
from .._response.family import Coordinates, Family, Member, Pin
from .._response.loop import Coefficients
from .._systems.norms import Peak
from .._systems.plant import Plant
from .peak import PeakTerm, peak_term
from .specs import FrequencyGain, Specification, StepMatching
from .terms import Reading, Term


class Goal(eqx.Module):
    """What the user asked for. `hinf` is None where it is known to be zero."""

    h2: Float[Array, ""]
    hinf: Float[Array, ""] | None
    specs: tuple[Specification, ...]

    @property
    def is_closed_form(self) -> bool:
        return self.hinf is None and all(isinstance(spec, FrequencyGain) for spec in self.specs)

    @property
    def has_limits(self) -> bool:
        return any(not isinstance(spec, FrequencyGain | StepMatching) for spec in self.specs)

    def pins(self, plant: Plant) -> tuple[Pin, ...]:
        return tuple(pin for spec in self.specs if (pin := spec._pin(plant)) is not None)


class Stage(NamedTuple):
    """How closely the smooth function follows the problem."""

    smoothing: Float[Array, ""]
    # The price of a unit of violation.
    penalty: Float[Array, ""]


class Progress(NamedTuple):
    """In units of `Objective.scale`, and as far as the samples show."""

    cost: Float[Array, ""]
    lagrangian: Float[Array, ""]
    # The largest reading of each cost and then each limit.
    readings: Float[Array, " terms"]


class Objective(eqx.Module):
    """Its variable x is θ / `length`, and its value is near 1 at x = 0."""

    family: Family
    offset: Coefficients
    directions: Float[Array, "coordinates coordinates"]
    effects: Float[Array, "outputs coordinates"]
    least_h2: Float[Array, ""]
    h2: Float[Array, ""]
    # The cost's H∞ term comes first, if there is one.
    weights: tuple[Float[Array, ""], ...]
    costs: tuple[Term, ...]
    limits: tuple[Term, ...]
    length: Float[Array, ""]
    scale: Float[Array, ""]

    @property
    def peaks(self) -> tuple[PeakTerm, ...]:
        return tuple(term for term in self.costs + self.limits if isinstance(term, PeakTerm))

    def with_peaks(self, peaks: tuple[PeakTerm, ...]) -> "Objective":
        remaining = iter(peaks)
        costs, limits = (
            tuple(next(remaining) if isinstance(term, PeakTerm) else term for term in terms)
            for terms in (self.costs, self.limits)
        )
        return dataclasses.replace(self, costs=costs, limits=limits)

    def coefficients(self, x: Coordinates) -> Coefficients:
        return self.offset + self.family.unstack(self.directions @ self._change(x))

    def h2_norm(self, x: Coordinates) -> Float[Array, ""]:
        """Unlike the cost that is minimized, this leaves out the part of x that has no effect."""
        change = self.effects @ self._change(x) @ self.family.loop.colour
        return safe_sqrt(self.least_h2**2 + jnp.sum(change**2))

    def _change(self, x: Coordinates) -> Array:
        return self.family.tangential(x * self.length) @ self.family.loop.whiten

    def evaluate(
        self, x: Coordinates, stage: Stage, curved: bool = False, drop_tails: bool = False
    ) -> tuple[Float[Array, ""], Progress]:
        """The smooth function. With `drop_tails`, its gradient and Lagrangian leave out the
        bounds on tails, which are stricter than the specifications."""
        H = self.coefficients(x)
        readings = [term.read(H, stage.smoothing, curved) for term in self.costs + self.limits]
        largest = jnp.array([jnp.max(reading.sampled) for reading in readings])
        value = lagrangian = self._h2_cost(x)
        for price, reading in zip(self.prices, readings, strict=False):
            value += price * reading.smooth[0]
            lagrangian += price * reading.tangent[0]
        if self.limits:
            limits = Reading(*map(jnp.concatenate, zip(*readings[len(self.costs) :], strict=True)))
            penalties, multipliers = _penalty(limits.smooth, stage)
            dropped = jnp.sum(multipliers * limits.tail) if drop_tails else 0
            value += jnp.sum(penalties) - dropped
            lagrangian += jnp.sum(multipliers * limits.tangent) - dropped
        return value, Progress(self.cost(x, largest), lagrangian, largest)

    @property
    def prices(self) -> Float[Array, " costs"]:
        pairs = zip(self.weights, self.costs, strict=True)
        return jnp.array([weight * term.unit for weight, term in pairs]) / self.scale

    def cost(self, x: Coordinates, readings: Float[Array, " terms"]) -> Float[Array, ""]:
        return self._h2_cost(x) + jnp.sum(self.prices * readings[: len(self.costs)])

    def violation(self, readings: Float[Array, " terms"]) -> Float[Array, ""]:
        return jnp.max(readings[len(self.costs) :], initial=-jnp.inf)

    def corrected(self, readings: Float[Array, " terms"], peaks: tuple[Peak, ...]) -> Array:
        """The readings, with these peaks in place of the sampled ones."""
        remaining = iter(peaks)
        return jnp.array(
            [
                next(remaining).gain / term.scale - term.level
                if isinstance(term, PeakTerm)
                else value
                for term, value in zip(self.costs + self.limits, readings, strict=True)
            ]
        )

    def first_stage(self) -> Stage:
        if not self.limits:
            return Stage(jnp.array(0.02), jnp.zeros(()))
        # The penalty starts with a bend as wide as the smoothing, which Newton's method can follow.
        one = jnp.ones(())
        entries = sum(len(term.read(self.offset, one, False).smooth) for term in self.limits)
        return Stage(0.1 * one, one / entries)

    def allowed_gap(self, cost: Float[Array, ""], tol: Array) -> Float[Array, ""]:
        """A cost that is all but zero has no relative gap to close, so rounding sets its own."""
        rounding = jnp.minimum(self.family.rounding() / self.length, 1) + 10 * epsilon()
        vanishes = cost < epsilon() ** -0.25 * rounding
        return (tol - 10 * epsilon()) * cost + jnp.where(vanishes, rounding, 0)

    def refutes(self, cost: Float[Array, ""], bound: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a design that meets the limits at this cost shows `bound` to be a fault."""
        return bound - cost > self.allowed_gap(cost, jnp.asarray(agreement()))

    def lower_bound(self, x: Coordinates, gradient: Coordinates, progress: Progress) -> Array:
        """Keeps the H2 term exact, and replaces the rest by the plane that the gradient gives."""
        h2_cost, h2_gradient = jax.value_and_grad(self._h2_cost)(x)
        slope = gradient - h2_gradient
        steepness, h2 = safe_norm(slope), self.h2 * self.length / self.scale
        least = self.least_h2 / self.length
        # No design that costs less than `ceiling` lies beyond `reach`: ‖T‖₂ ≤ √rank·‖T‖∞.
        ceiling, price = jnp.maximum(progress.cost, progress.lagrangian), h2
        if self.costs and isinstance(self.costs[0], PeakTerm):
            rank = min(self.costs[0].path.nominal.Dzw.shape)
            price += self.weights[0] * self.length / self.scale / rank**0.5
        reach = safe_sqrt((ceiling / price) ** 2 - least**2)
        room = safe_sqrt(h2**2 - steepness**2)
        distance = jnp.where(
            least * steepness < reach * room, least * steepness / or_one(room), reach
        )
        plane = progress.lagrangian - h2_cost - jnp.sum(slope * x) - steepness * distance
        # The plane covers the designs within reach, and the others cost at least `ceiling`.
        return jnp.clip(plane + h2 * jnp.hypot(least, distance), 0, ceiling)

    def h2_floor(self) -> Float[Array, ""]:
        """A lower bound that needs no solve."""
        return self.h2 * self.least_h2 / self.scale

    def _h2_cost(self, x: Coordinates) -> Array:
        return self.h2 * safe_sqrt(self.least_h2**2 + self.length**2 * jnp.sum(x**2)) / self.scale


def _penalty(excess: Array, stage: Stage) -> tuple[Array, Array]:
    """A log barrier inside the limit that turns into a linear penalty outside, and its slope.

    It is the least of price·s − barrier·log(s·(s − excess)) over the slack s.
    """
    barrier, price = stage.smoothing / len(excess), stage.penalty
    t = price * excess / (2 * barrier)
    root = jnp.sqrt(1 + jnp.clip(t, -1e15, 1e15) ** 2)
    outside = t > 0
    far = root + jnp.where(outside, t, -t)
    odds = jnp.where(outside, far, 1 / far)
    return barrier * (odds - jnp.log1p(root)), jax.lax.stop_gradient(price * odds / (1 + odds))


def build_objective(family: Family, best: Member, goal: Goal, horizon: int) -> Objective:
    plant = family.loop.plant
    length = jax.lax.stop_gradient(or_one(best.h2_norm))
    costs: list[tuple[Array, Term]] = []
    if goal.hinf is not None:
        path = family.path()
        costs.append((goal.hinf, peak_term(path, length, 0.0)))
    pairs = [(spec, family.path(spec._channels(plant))) for spec in goal.specs]
    costs += [cost for spec, path in pairs if (cost := spec._cost(path)) is not None]
    limits = [term for spec, path in pairs if (term := spec._limit(path, horizon)) is not None]

    scale, weights, terms = goal.h2 * best.h2_norm, [], []
    for weight, term in costs:
        fixed, H = jax.lax.stop_gradient((term, best.coefficients))
        if isinstance(fixed, PeakTerm):
            size = fixed.highest_sample(H)
            term = dataclasses.replace(term, scale=or_one(size))
        else:
            size = fixed.read(H, jnp.ones(()), False).sampled[0]
        scale += weight * size
        weights.append(weight)
        terms.append(term)
    return Objective(
        family,
        best.coefficients,
        *family.directions,
        best.h2_norm,
        goal.h2,
        tuple(weights),
        tuple(terms),
        tuple(limits),
        length,
        jax.lax.stop_gradient(or_one(scale)),
    )
