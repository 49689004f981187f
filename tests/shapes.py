"""Checks a function's jaxtyping annotations at each call.

A full type checker would also refuse the wrong types that tests pass on purpose.
"""

import functools
import inspect
import typing

from jaxtyping import AbstractArray


def _check(function, name, annotation, value):
    kinds = [kind for kind in (annotation, *typing.get_args(annotation)) if _is_array(kind)]
    if not kinds or typing.get_origin(annotation) is tuple or not hasattr(value, "shape"):
        return
    assert any(isinstance(value, kind) for kind in kinds), (
        f"{function.__qualname__}: {name} is {value.dtype}{list(value.shape)}, not {annotation}"
    )


def _is_array(kind):
    return inspect.isclass(kind) and issubclass(kind, AbstractArray)


def checked(function):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            _check(function, name, signature.parameters[name].annotation, value)
        result = function(*args, **kwargs)
        _check(function, "the result", signature.return_annotation, result)
        return result

    return call
