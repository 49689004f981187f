"""Gives a computed value the derivative of a rule, which is traced only if that is used."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax

from .deferred import Jvps, attach
from .known import is_concrete, is_stepping
from .leaves import is_inexact, picked, replaced, split_traced
from .settings import in_own_settings
from .unstable import Tracer

T = TypeVar("T")
Rule = Callable[[Any, Any], T]


def constant(tree: T) -> T:
    """`lax.stop_gradient`, which leaves static and known leaves as they are."""
    if is_stepping():
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree
    )


def _only_once(varying: Any, held: Any) -> NoReturn:
    raise NotImplementedError(
        "spajax has second derivatives for H2 designs with poles that are not learned, h2_norm, "
        "solve_riccati and solve_lyapunov. This one passes through hinf, costs, an inequality, "
        "poles that were chosen for you or a network. Take differences of the gradient instead."
    )


def with_derivative(
    value: T, rule: Rule[T], varying: Any, held: Any = None, *, again: Rule[T] = _only_once
) -> T:
    """`value`, with the derivative of `rule(varying, held)` in `varying` alone.

    This is how a loop's result gets an implicit derivative. Higher derivatives differentiate that
    of `again`, in `held` too, so it must be right at every nearby point. Without it they are
    refused. Neither rule may close over traced values.
    """
    if is_concrete(varying):
        return value
    traced, rebuild = split_traced((varying, held))
    count = sum(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(varying))
    results, shape = jax.tree.flatten(value)
    real = [k for k, leaf in enumerate(results) if is_inexact(leaf)]

    @in_own_settings
    def jvp(rule: Rule[T], moving: list[int], point: Sequence[Any], tangents: Any) -> list[Any]:
        def moved(*changed: Any) -> list[Any]:
            return picked(jax.tree.leaves(rule(*rebuild(replaced(point, moving, changed)))), real)

        return jax.jvp(moved, tuple(picked(point, moving)), tuple(tangents))[1]

    def rules(moving: list[int]) -> Jvps:
        return Jvps(*(functools.partial(jvp, own, moving) for own in (rule, again)))

    attached = attach(picked(results, real), traced, count, rules)
    return jax.tree.unflatten(shape, replaced(results, real, attached))


class Solved(NamedTuple):
    """A problem with its solution: the point at which an equation is linearized."""

    problem: Any
    solution: Any


def with_implicit_derivative(solution: T, step: Callable[[Any, Solved], T], problem: Any) -> T:
    """The `solution` of an equation, with derivatives of every order in its `problem`.

    `step(moving, solved)` is Newton's step for the `moving` problem. It takes all that is held
    from `solved`, and never through `constant`.
    """

    def again(moving: Any, at: Solved) -> T:
        nearby = with_implicit_derivative(at.solution, step, at.problem)
        return step(moving, Solved(at.problem, nearby))

    return with_derivative(solution, step, problem, Solved(problem, solution), again=again)
