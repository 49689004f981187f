"""What decides the program of a call: its function, its static arguments and its shapes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .known import is_stepping, walking
from .settings import is_float64, own_settings
from .unstable import type_of


class Signature(NamedTuple):
    function: Callable[..., Any]
    structure: Any
    # For each leaf: its shape and type if it is an array, and otherwise a tuple of itself.
    leaves: tuple[tuple[Any, ...], ...]
    x64: bool

    def on_arrays(self) -> Callable[..., Any]:
        """A new function each time, so that JAX forgets its programs along with it."""

        def program(*arrays: Any) -> Any:
            given = iter(arrays)
            leaves = [leaf[0] if len(leaf) == 1 else next(given) for leaf in self.leaves]
            args, kwargs = jax.tree.unflatten(self.structure, leaves)
            with own_settings(), walking(None):
                return jax.tree.map(with_strong_type, self.function(*args, **kwargs))

        program.__name__ = program.__qualname__ = self.function.__name__
        return program

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves if len(leaf) == 2]

    def name(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}{self[1:]}"


def split_call(function: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Signature, list[Any]]:
    """The signature, and the arrays that its program takes."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    described, arrays = [], []
    for leaf in leaves:
        if isinstance(leaf, np.ndarray | np.generic):
            described.append((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)))
        elif (kind := type_of(leaf)) is not None:
            described.append((kind.shape, kind.dtype))
        else:
            described.append((leaf,))
            continue
        arrays.append(leaf)
    return Signature(function, structure, tuple(described), is_float64()), arrays


def with_strong_type(value: Any) -> Any:
    """JAX traces a function again if it gets a plain number where it had an array."""
    kind = jax.typeof(value)
    return jax.lax.convert_element_type(value, kind.dtype) if kind.weak_type else value


class Packing(NamedTuple):
    """Where each result of a function comes from. Its program returns no array twice."""

    structure: Any
    # Positions among the program's outputs.
    sources: tuple[int, ...]
    # The scalars that may steer: those outside any module.
    steering: tuple[int, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled structure loses the identity of Equinox's markers, and a pickled tree does not.
        return _packing_of, (jax.tree.unflatten(self.structure, self.sources), self.steering)

    def unpack(self, outputs: list[Any]) -> Any:
        leaves = [outputs[source] for source in self.sources]
        if is_stepping():
            # Python decides by these, and NumPy computes with them without compiling.
            for place in self.steering:
                leaves[place] = np.asarray(leaves[place])[()]
        return jax.tree.unflatten(self.structure, leaves)


def _packing_of(skeleton: Any, steering: tuple[int, ...]) -> Packing:
    sources, structure = jax.tree.flatten(skeleton)
    return Packing(structure, tuple(sources), steering)


def packed(signature: Signature, packings: list[Packing]) -> Callable[..., list[Any]]:
    """Returns each resulting array once. Tracing it adds its packing to `packings`."""
    function = signature.on_arrays()

    @functools.wraps(function)
    def program(*arrays: Any) -> list[Any]:
        results = function(*arrays)
        leaves, structure = jax.tree.flatten(results)
        new = list({id(leaf): leaf for leaf in leaves}.values())
        sources = {id(leaf): place for place, leaf in enumerate(new)}
        steers = jax.tree.map(_steers, results, is_leaf=lambda node: isinstance(node, eqx.Module))
        steering = tuple(place for place, flag in enumerate(jax.tree.leaves(steers)) if flag)
        packings.append(Packing(structure, tuple(sources[id(leaf)] for leaf in leaves), steering))
        return new

    return program


def _steers(node: Any) -> Any:
    if isinstance(node, eqx.Module):
        return jax.tree.map(lambda _: False, node)
    return not np.ndim(node)
