"""The convex problem for fixed poles: one smooth function, and the bound its gradient proves."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one, safe_max, safe_sqrt
from .._linalg.tolerances import agreement, few_roundings, rough_agreement
from .._response.basis import Run
from .._response.family import Coordinates, Family, Member
from .._response.loop import Coefficients
from .._response.pins import Channels
from .._response.samples import Path
from .._systems.norms import Peak
from .._systems.plant import Plant
from .._systems.sampling import with_fields
from .._tracing.derivatives import constant
from .envelopes import ImpulseBounds
from .goal import Goal
from .peak import PeakTerm
from .plane import H2Term
from .terms import Reading, Term
from .traces import Views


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
    least_h2: Float[Array, ""]
    h2: Float[Array, ""]
    # The cost's H∞ term comes first, if there is one.
    weights: tuple[Float[Array, ""], ...]
    costs: tuple[Term, ...]
    limits: tuple[Term, ...]
    length: Float[Array, ""]
    scale: Float[Array, ""]
    # What rounding alone may add to a cost of about 1.
    noise: Float[Array, ""]

    @property
    def peaks(self) -> tuple[PeakTerm, ...]:
        return tuple(term for term in self.costs + self.limits if isinstance(term, PeakTerm))

    def with_peaks(self, peaks: tuple[PeakTerm, ...]) -> "Objective":
        remaining = iter(peaks)
        costs, limits = (
            tuple(next(remaining) if isinstance(term, PeakTerm) else term for term in terms)
            for terms in (self.costs, self.limits)
        )
        return with_fields(self, costs=costs, limits=limits)

    @property
    def steps(self) -> Run:
        """What each coordinate adds to the coefficients and to the outputs."""
        assert self.family.span is not None
        return self.family.span.steps

    def coefficients(self, x: Coordinates) -> Coefficients:
        return self.offset + self.family.unstack(self.steps.coefficients @ self._change(x))

    def h2_norm(self, x: Coordinates) -> Float[Array, ""]:
        """Unlike the cost that is minimized, this leaves out the part of x that has no effect."""
        outputs = jnp.vstack([self.steps.outputs, self.family.basis.tail @ self.steps.last])
        change = outputs @ self._change(x) @ self.family.loop.colour
        return safe_sqrt(self.least_h2**2 + jnp.sum(change**2))

    def _change(self, x: Coordinates) -> Array:
        return self.family.tangential(x * self.length) @ self.family.loop.whiten

    def evaluate(
        self, x: Coordinates, stage: Stage, curved: bool = False, drop_tails: bool = False
    ) -> tuple[Float[Array, ""], Progress]:
        """The smooth function. With `drop_tails`, its gradient and Lagrangian leave out the
        bounds on tails, which are stricter than the specifications."""
        return self.evaluate_member(
            self.coefficients(x), self._h2_term().at(x), stage, curved, drop_tails
        )

    def evaluate_member(
        self, H: Coefficients, h2_cost: Array, stage: Stage, curved: bool, drop_tails: bool = False
    ) -> tuple[Float[Array, ""], Progress]:
        readings = [term.read(H, stage.smoothing, curved) for term in self.costs + self.limits]
        largest = jnp.array([safe_max(reading.sampled) for reading in readings])
        value = lagrangian = h2_cost
        for price, reading in zip(self.prices, readings, strict=False):
            value += price * reading.smooth[0]
            lagrangian += price * reading.tangent[0]
        if self.limits:
            limits = Reading(*map(jnp.concatenate, zip(*readings[len(self.costs) :], strict=True)))
            penalties, multipliers = _penalty(limits.smooth, stage)
            dropped = jnp.sum(multipliers * limits.tail) if drop_tails else 0
            value += jnp.sum(penalties) - dropped
            lagrangian += jnp.sum(multipliers * limits.tangent) - dropped
        return value, Progress(h2_cost + self.priced(largest), lagrangian, largest)

    @property
    def prices(self) -> Float[Array, " costs"]:
        pairs = zip(self.weights, self.costs, strict=True)
        return jnp.array([weight * term.unit for weight, term in pairs]) / self.scale

    def cost(self, x: Coordinates, readings: Float[Array, " terms"]) -> Float[Array, ""]:
        return self._h2_term().at(x) + self.priced(readings)

    def priced(self, readings: Float[Array, " terms"]) -> Float[Array, ""]:
        return jnp.sum(self.prices * readings[: len(self.costs)])

    def violation(self, readings: Float[Array, " terms"]) -> Float[Array, ""]:
        return safe_max(readings[len(self.costs) :], initial=-jnp.inf)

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

    def at(self, angles: tuple[Array, ...], awake: tuple[Array, ...]) -> "Objective":
        """With these working sets of frequencies."""
        return self.with_peaks(tuple(map(PeakTerm.at, self.peaks, angles, awake)))

    def moved_to(self, family: Family, best: Member, goal: Goal) -> "Objective":
        """This objective again, in the same units, with the derivative that the arguments carry.

        It has yet to be put `at` its frequencies.
        """
        weights, costs, limits = _terms(family, goal)
        costs = tuple(
            with_fields(new, scale=old.scale) if isinstance(old, PeakTerm) else new
            for new, old in zip(costs, self.costs, strict=True)
        )
        H, h2_norm, _ = best
        return Objective(
            family, H, h2_norm, goal.h2, weights, costs, limits, self.length, self.scale, self.noise
        )

    def first_stage(self) -> Stage:
        if not self.limits:
            return Stage(jnp.array(0.02), jnp.zeros(()))
        # The penalty starts with a bend as wide as the smoothing, which Newton's method can follow.
        one = jnp.ones(())
        readings = (
            eqx.filter_eval_shape(term.read, self.offset, one, False) for term in self.limits
        )
        entries = sum(len(reading.smooth) for reading in readings)
        return Stage(0.1 * one, one / entries)

    def allowed_gap(self, cost: Float[Array, ""], tol: Array) -> Float[Array, ""]:
        """A cost that is all but zero has no relative gap to close, so rounding sets its own."""
        vanishes = cost * rough_agreement() / 8 < self.noise
        return (tol - few_roundings()) * cost + jnp.where(vanishes, self.noise, 0)

    def refutes(self, cost: Float[Array, ""], bound: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a design that meets the limits at this cost shows `bound` to be a fault."""
        return bound - cost > self.allowed_gap(cost, jnp.asarray(agreement()))

    def lower_bound(self, x: Coordinates, gradient: Coordinates, progress: Progress) -> Array:
        h2, ceiling = self._h2_term(), jnp.maximum(progress.cost, progress.lagrangian)
        price = h2.weight
        if self.costs and isinstance(self.costs[0], PeakTerm) and self.costs[0].bounds_h2:
            # ‖T‖₂ ≤ √rank·‖T‖∞.
            rank = min(self.costs[0].path.nominal.Dzw.shape)
            price += self.weights[0] * self.length / self.scale / rank**0.5
        return h2.bound(x, progress.lagrangian, gradient, ceiling, price)

    def h2_floor(self) -> Float[Array, ""]:
        """A lower bound that needs no solve."""
        return self.h2 * self.least_h2 / self.scale

    def _h2_term(self) -> H2Term:
        return H2Term(self.h2 * self.length / self.scale, self.least_h2 / self.length)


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
    return barrier * (odds - jnp.log1p(root)), constant(price * odds / (1 + odds))


def _terms(
    family: Family, goal: Goal
) -> tuple[tuple[Array, ...], tuple[Term, ...], tuple[Term, ...]]:
    """The weights, the costs and the limits."""
    costs: list[tuple[Array, Term]] = []
    if goal.hinf is not None:
        other, loop = goal.peak_plant, family.loop
        path = (
            family.path()
            if other is None
            else Path(loop, family.sections, loop.nominal(other), loop.innovation(other))
        )
        costs.append((goal.hinf, PeakTerm(path, jnp.ones(()), 0.0, goal.sparse, other is None)))
    views = Views(family.loop, family.sections, goal.horizon, _bounded(goal, family.loop.plant))
    costs += [cost for spec in goal.specs if (cost := spec._cost(views)) is not None]
    limits = [term for spec in goal.specs if (term := spec._limit(views)) is not None]
    return tuple(weight for weight, _ in costs), tuple(term for _, term in costs), tuple(limits)


def _bounded(goal: Goal, plant: Plant) -> list[tuple[bool, Channels]]:
    specs = (spec for spec in goal.specs if isinstance(spec, ImpulseBounds))
    return [(spec._is_step(), spec._channels(plant)) for spec in specs]


def build_objective(family: Family, best: Member, goal: Goal) -> Objective:
    H, h2_norm, _ = best
    weights, costs, limits = _terms(family, goal)
    limits = tuple(term.surveyed(H)[0] if isinstance(term, PeakTerm) else term for term in limits)
    scale, sized = goal.h2 * h2_norm, []
    for weight, term in zip(weights, costs, strict=True):
        if isinstance(term, PeakTerm):
            term, size = term.surveyed(H)
            term = with_fields(term, scale=or_one(size))
        else:
            size = term.read(H, jnp.ones(()), False).sampled[0]
        scale += weight * size
        sized.append(term)
    length = or_one(h2_norm)
    units = length, or_one(scale), jnp.minimum(family.rounding() / length, 1) + few_roundings()
    return Objective(family, H, h2_norm, goal.h2, weights, tuple(sized), limits, *units)
