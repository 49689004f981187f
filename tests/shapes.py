"""Checks a function's jaxtyping annotations at each call.

A full type checker would also refuse the wrong types that tests pass on purpose. And `jaxtyped`
binds every call's arguments three times, which took over a third of the time spent tracing.
"""

import dataclasses
import functools
import inspect
import typing

import jaxtyping
from jaxtyping import AbstractArray

_shared_sizes = functools.partial(jaxtyping.jaxtyped, "context")


def install(package):
    """Lasts while the result is entered. The hook puts `jaxtyped` on each function and class."""
    # Shapes are checked on any array, since NumPy's stand in for JAX's while Python steers.
    jaxtyping.Array = typing.Any
    jaxtyping.jaxtyped = lambda typechecker: checked
    return jaxtyping.install_import_hook(package, None)


def checked(function):
    if inspect.isclass(function):
        if dataclasses.is_dataclass(function):
            function.__init__ = checked(function.__init__)
        return function
    kinds = {name: _arrays_in(hint) for name, hint in function.__annotations__.items()}
    if not any(kinds.values()):
        return function
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]
    if hasattr(function, "__wrapped__"):
        positional = list(inspect.signature(function).parameters)

    def check(name, value):
        if kinds.get(name) and hasattr(value, "shape"):
            assert isinstance(value, kinds[name]), (
                f"{function.__qualname__}: {name} is {value.dtype}{list(value.shape)}, "
                f"not {function.__annotations__[name]}"
            )

    @functools.wraps(function)
    def call(*args, **kwargs):
        with _shared_sizes():
            for name, value in (*zip(positional, args, strict=False), *kwargs.items()):
                check(name, value)
            result = function(*args, **kwargs)
            check("return", result)
        return result

    return call


def _arrays_in(hint):
    if typing.get_origin(hint) is tuple:
        return ()
    kinds = (hint, *typing.get_args(hint))
    return tuple(k for k in kinds if inspect.isclass(k) and issubclass(k, AbstractArray))
