"""Holds what designs report against independent measures, over the seeded families."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import spajax

from . import continuous_witnesses, families, witnesses

# The measure and the design round a loop differently, which a mode at 1 − 1e-11 magnifies.
AGREEMENT = 1e-4
COSTS = {"h2": (1, 0), "hinf": (0, 1), "mixed": (1, 1)}


class Verdict(NamedTuple):
    design: spajax.Design
    measured: float
    # The cost of another controller, and the bound that it tests.
    attained: float
    bound: float
    margin: float

    def faults(self) -> list[str]:
        if not self.design.success:
            return [f"refused: {spajax.Status(int(self.design.status)).name}"]
        checks = {
            "misreported": not abs(float(self.design.cost) / self.measured - 1) <= AGREEMENT,
            "false bound": self.bound > min(self.attained, self.measured) * (1 + AGREEMENT / 10),
            "beaten": self.measured > self.attained * 1.002,
        }
        return [name for name, failed in checks.items() if failed]


def _judged(design: spajax.Design, h2: float, hinf: float, attained: Any, bound: Any) -> Verdict:
    if not np.isfinite(design.cost):
        return Verdict(design, np.inf, np.inf, 0, np.nan)
    loop = witnesses.closed(design.plant, design.controller, design.target)
    measured = witnesses.cost(loop, h2, hinf)
    return Verdict(design, measured, float(attained()), float(bound), witnesses.margin(loop))


def automatic(plant: spajax.Plant, cost: str, same: spajax.Plant | None = None) -> Verdict:
    """`same` is the problem in units that suit the witnesses."""
    h2, hinf = COSTS[cost]
    design = spajax.design(plant, h2=h2, hinf=hinf, throw=False)
    design = spajax.certify(design) if design.success else design

    def attained() -> float:
        return witnesses.attained(same or plant, h2, hinf, float(design.hinf_norm) if hinf else 0)

    return _judged(design, h2, hinf, attained, design.global_lower_bound)


def rescaled(seed: int, cost: str) -> Verdict:
    plant = families.well_scaled(seed)
    return automatic(families.rescaled(plant, seed), cost, plant)


def continuous(
    plant: spajax.Plant, seed: int, cost: str, same: spajax.Plant | None = None
) -> Verdict:
    """In a unit of time from 1e-6 to 1e6. The witnesses get the plant in its own unit.

    An H2 cost gets the plant without its Dzw, which would make that infinite.
    """
    (h2, hinf), speed = COSTS[cost], 10.0 ** (seed % 13 - 6)
    plant, same = (families.changed(own, Dzw=None) if h2 else own for own in (plant, same or plant))
    plant = families.faster(plant, speed)
    design = spajax.design(plant, h2=h2 / speed**0.5, hinf=hinf, throw=False)
    if not design.success:
        return Verdict(design, np.inf, np.inf, 0, np.nan)
    A, B, C, D = witnesses.closed(plant, design.controller)
    loop = witnesses.System(A / speed, B / speed, C, D)
    attained = continuous_witnesses.attained(same, h2, hinf, float(design.hinf_norm) if hinf else 0)
    measured, bound = (
        continuous_witnesses.cost(loop, h2, hinf),
        spajax.certify(design).global_lower_bound,
    )
    return Verdict(design, measured, attained, float(bound), continuous_witnesses.margin(loop))


def continuous_family(family: Callable[..., spajax.Plant], seed: int, cost: str) -> Verdict:
    return continuous(family(seed, sampled=False), seed, cost)


def continuous_rescaled(seed: int, cost: str) -> Verdict:
    plant = families.well_scaled(seed, sampled=False)
    return continuous(families.rescaled(plant, seed), seed, cost, plant)


def continuous_state_feedback(seed: int, cost: str) -> Verdict:
    """Singular for odd seeds."""
    plant = families.singular(seed // 2, False) if seed % 2 else families.well_scaled(seed, False)
    return continuous(families.changed(plant, Cy=None, Dyw=None, Dyu=None), seed, cost)


def matching(seed: int | None, count: int) -> Verdict:
    """The witness is a design to a finer tolerance, measured from outside."""
    plant, target = families.turbine(seed)
    design, finer = (
        spajax.design(plant, spajax.spiral(count), hinf=0.5, target=target, tol=tol, throw=False)
        for tol in (1e-4, 1e-5)
    )

    def attained() -> float:
        return witnesses.cost(witnesses.closed(plant, finer.controller, target), 1, 0.5)

    return _judged(design, 1, 0.5, attained, design.lower_bound)


def _each_cost(name: str, check: Callable[[int, str], Verdict]) -> dict[str, Any]:
    return {f"{name} {cost}": lambda seed, cost=cost: check(seed, cost) for cost in COSTS}


CHECKS: dict[str, Callable[[int], Verdict]] = {
    **_each_cost("single loop", lambda seed, cost: automatic(families.single_loop(seed), cost)),
    **_each_cost("two loops", lambda seed, cost: automatic(families.two_loops(seed), cost)),
    **_each_cost("singular", lambda seed, cost: automatic(families.singular(seed), cost)),
    **_each_cost("rescaled", rescaled),
    "matching": lambda seed: matching(seed, 10 + 10 * (seed % 10)),
    **_each_cost("continuous single loop", partial(continuous_family, families.single_loop)),
    **_each_cost("continuous two loops", partial(continuous_family, families.two_loops)),
    **_each_cost("continuous singular", partial(continuous_family, families.singular)),
    **_each_cost("continuous rescaled", continuous_rescaled),
    **_each_cost("continuous state feedback", continuous_state_feedback),
}


def sweep(name: str, members: int) -> int:
    """Prints each member with a fault, and then the counts. Returns how many there were."""
    faulty, witnessed, regularized, gaps = 0, 0, 0, []
    for seed in range(members):
        verdict = CHECKS[name](seed)
        witnessed += verdict.attained <= verdict.measured * 1.01
        regularized += "regularized" in str(verdict.design)
        gaps.append(1 - verdict.bound / verdict.measured)
        if faults := verdict.faults():
            faulty += 1
            figures = f"reports {verdict.design.cost:.7g}, " + ", ".join(
                f"{field} {value:.7g}" for field, value in list(verdict._asdict().items())[1:]
            )
            print(f"  {name}, seed {seed}: {'; '.join(faults)} ({figures})", flush=True)
    print(
        f"{name}: {faulty} of {members} with a fault, {witnessed} with a witness within 1%, "
        f"{regularized} regularized; gap to the bound {np.median(gaps):.1e} (median), "
        f"{max(gaps):.1e} (worst, seed {np.argmax(gaps)})",
        flush=True,
    )
    return faulty


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="run the families with these names")
    parser.add_argument("--members", type=int, default=200)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    faulty = 0
    for name in CHECKS:
        if any(word in name for word in options.words):
            faulty += sweep(name, options.members)
    return int(faulty > 0)


if __name__ == "__main__":
    sys.exit(main())
