"""Sample times. The core counts in samples, so that a new `dt` compiles nothing."""

from typing import Any, TypeVar

T = TypeVar("T")


def unchecked(kind: type[T], **fields: Any) -> T:
    """A module with exactly these fields, whose constructor does not run."""
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance


def with_fields(module: T, **changes: Any) -> T:
    return unchecked(type(module), **vars(module) | changes)


def with_sample_time(system: T, dt: float) -> T:
    """The same matrices, for a `StateSpace`, a `Plant` or None."""
    return system if system is None else with_fields(system, dt=dt)


def in_samples(system: T) -> T:
    return with_sample_time(system, 1.0)
