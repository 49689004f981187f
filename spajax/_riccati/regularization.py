"""The one policy for problems that have no optimum, or one that rounding spoils.

A zero on the unit circle leaves no optimum: the cost keeps falling as a pole nears it. A candidate
design therefore stops the policy iteration early, which moves that pole inward. Candidates are
tried in the order of `SETTINGS`, each stopping earlier than the last, and there is one test:

    accept the candidate that stops earliest, among those within tol/2 of the least cost

Each cost is measured on the rounded loop, and includes what rounding may add to it.

In continuous time each step earlier also slows the controller, and one side's fast poles take the
digits of the other's slow ones. So after regulator and filter have backed off together, each has a
turn of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .._linalg.tolerances import agreement, rough_agreement
from .._systems.plant import Plant
from .._tracing.control import Count, Flag, Number, numbers, select, zeros
from .level_search import LevelDesign, no_design
from .lqg import Lqg, no_lqg, sides
from .regulator import MAX_STEPS, Convergence

# Each back-off stops this many steps earlier, which quadruples a simple zero's margin.
_BACKOFF = 2
# From the last clearly stable step, these lead to a margin of about 4e-6 in float64.
_SAFE_BACKOFFS = 6
# Measured costs are noisy next to the circle, so one costlier candidate does not end the search.
_PATIENCE = 3
# A cost that has not settled, and grows by this factor in a back-off, has an optimum of about zero.
_STEEP = 1.25


class Setting(NamedTuple):
    """An `AddedWeight` and a change of the plant. A field may also hold a column of the table."""

    on_sensors: Any = False
    on_inputs: Any = 0.0
    is_discounted: Any = True
    # These two move the plant's zeros inside the circle, which serves only the lower bound.
    a: Any = 0.0
    b: Any = 0.0


# Within each kind, the mildest comes first.
_ROWS = (
    Setting(),
    Setting(on_sensors=True),
    Setting(is_discounted=False),
    *(Setting(on_inputs=10.0**k) for k in range(-8, 0)),
    *(
        Setting(a=share * b, b=b)
        for b in (1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)
        for share in (0, 1e-3, 1)
    ),
)
SETTINGS = Setting(*(np.array(column) for column in zip(*_ROWS, strict=True)))


class Candidate(NamedTuple):
    # Its row of `SETTINGS`. With no back-offs, the iteration runs to its end.
    row: Count
    backoffs: Count
    # What each side took besides, or gave back.
    alone: Int[Array, " sides"]
    lqg: Lqg
    design: LevelDesign

    def all_backoffs(self) -> Count:
        return numbers().sum(self.backoffs + self.alone)


class Search(NamedTuple):
    # Of the next candidate. None is left once `row` is past the table.
    row: Count
    backoffs: Count
    alone: Int[Array, " sides"]
    # Whose turn it is, or −1.
    side: Count
    best: Candidate
    least_cost: Number
    # Whether two candidates have had the same cost, which shows that the optimum is not zero.
    has_settled: Flag
    # How many candidates of this row have been too costly, since the last that was not.
    rejected: Count
    # How the iteration of this row ends, if it is not stopped.
    end: Convergence
    # Whether any gain has stabilized, and whether the plant as given has a clearly stable optimum.
    stabilized: Flag
    regular: Flag
    # On the optimum, or NaN; and the row that proved it.
    bound: Number
    bounding_row: Count
    # Whether the last candidate was finite and unspoilt, and whether it cost less by over tol/2.
    has_worked: Flag = np.False_
    has_paid: Flag = np.False_

    def is_unfinished(self) -> Flag:
        return self.row < len(SETTINGS.a)

    def has_bound(self) -> Flag:
        """A bound above a cost that was attained shows a fault, and does not count."""
        cost = self.best.design.cost
        return (cost < np.inf) & (self.bound <= cost * (1 + agreement()))

    def steps(self) -> Int[Array, " sides"]:
        """Of policy iteration, for the next candidate. Only the singular sides stop early."""
        xp, end = numbers(), self.end
        # A side that rounding stops short of a multiple zero is safe already, so it starts later.
        backoffs = xp.maximum(self.backoffs - 1 - _SAFE_BACKOFFS * end.stops_short, 0)
        earlier = xp.maximum(end.clear_steps - _BACKOFF * xp.maximum(backoffs + self.alone, 0), 1)
        return xp.where(end.regular | (self.backoffs == 0), MAX_STEPS, earlier)


def begin_search(plant: Plant) -> Search:
    none, lqg, no, zero = np.int_(0), no_lqg(plant), np.False_, zeros(sides(plant), int)
    nothing = Candidate(none, none, zero, lqg, no_design(plant, lqg))
    end = Convergence(zero > 0, zero > 0, zero > 0, zero, 0.0 * zero, zero > 0)
    cost, bound = nothing.design.cost, np.float64(np.nan)
    return Search(none, none, zero, none - 1, nothing, cost, no, none, end, no, no, bound, none)


def judged(state: Search, new: Candidate, tol: Number) -> Search:
    """The acceptance test."""
    xp, best, cost = numbers(), state.best, new.design.cost
    # The cost of a spoilt candidate says nothing of how far the back-offs have gone.
    works = (cost < np.inf) & ~new.design.is_spoilt
    # An optimum of zero has no share to spend, so there the cost at a safe margin is the least.
    follows = (best.row == new.row) & (best.backoffs > 0) & (new.backoffs <= _SAFE_BACKOFFS)
    follows &= state.side < 0
    vanishes = follows & ~state.has_settled & works & (cost > _STEEP * state.least_cost)
    low, high = xp.minimum(cost, state.least_cost), xp.maximum(cost, state.least_cost)
    has_settled = state.has_settled | (follows & (high < low * (1 + rough_agreement())))
    least = xp.where(vanishes, cost, xp.minimum(state.least_cost, cost))
    affordable, displaced = cost <= least * (1 + tol / 2), best.design.cost > least * (1 + tol / 2)
    earlier = new.all_backoffs() > best.all_backoffs()
    best = select(affordable & (earlier | displaced), new, best)
    rejected = xp.where(affordable, 0, state.rejected + works)
    state = state._replace(has_worked=works, has_paid=cost * (1 + tol / 2) < state.least_cost)
    return state._replace(best=best, least_cost=least, has_settled=has_settled, rejected=rejected)


def advanced(state: Search, *, wants_bound: bool, by_sides: bool) -> Search:
    """With the next candidate: one more back-off, or else the first setting that may help."""
    xp, end, found = numbers(), state.end, state.least_cost < np.inf
    places, zero = xp.arange(len(state.alone)), np.int_(0)
    moving = ~end.regular & ((places == state.side) | (state.side < 0))
    can_stop_earlier = (moving & (state.steps() > 1)).any() & (end.clear_steps > 0).all()
    backs_off = can_stop_earlier & (state.rejected < _PATIENCE) & (setting_at(state.row).b == 0)
    lacking = ~found | state.best.design.is_spoilt
    helps = SETTINGS.on_sensors & (lacking | ~state.regular)
    helps |= ~SETTINGS.is_discounted & lacking
    helps |= (SETTINGS.on_inputs > 0) & lacking & state.stabilized
    helps |= (SETTINGS.b > 0) & found & ~state.has_bound() & wants_bound
    rows = xp.arange(len(helps))
    row = xp.min(xp.where(helps & (rows > state.row), rows, len(rows)))
    further = _Place(state.row, state.backoffs + 1, state.alone, state.side, state.rejected)
    otherwise = _Place(row, zero, 0 * state.alone, zero - 1, zero)
    if by_sides and len(places) > 1:
        further = select(state.side < 0, further, _by_one_side(state))
        best, side = state.best, state.side + 1
        turns = (side < len(places)) & (best.row == state.row) & (best.backoffs > 0)
        first = _Place(state.row, best.backoffs, best.alone - (places != side), side, zero + 1)
        otherwise = select(turns & ~end.regular.any(), first, otherwise)
    return state._replace(**select(backs_off, further, otherwise)._asdict())


class _Place(NamedTuple):
    """The fields of `Search` that say which candidate is next."""

    row: Count
    backoffs: Count
    alone: Int[Array, " sides"]
    side: Count
    rejected: Count


def _by_one_side(state: Search) -> _Place:
    """The other side goes later while that pays, and this one earlier whenever rounding asks.

    Once it no longer pays, this side goes earlier from the best candidate.
    """
    xp, best = numbers(), state.best.alone
    own = xp.arange(len(best)) == state.side
    is_in_vain = state.has_worked & (state.alone < best).any()
    earlier = xp.where(is_in_vain, best, state.alone) + own
    alone = xp.where(state.has_paid, state.alone - ~own, earlier)
    return _Place(state.row, state.backoffs, alone, state.side, state.rejected)


def setting_at(row: Count) -> Setting:
    return Setting(*(numbers().asarray(column)[row] for column in SETTINGS))
