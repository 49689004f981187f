"""A structure as a function of one vector x, which lists the entries of its trainable leaves."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._design.response import Response
from .._systems.connect import as_controller
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, with_fields, with_sample_time
from .._tracing.leaves import picked, replaced
from .._tracing.programs import compiled
from .pid import PID

Variables = Float[Array, " variables"]


class Parameters(eqx.Module):
    structure: Any
    # False for each entry that must keep its value.
    is_free: Bool[Array, " variables"]
    # Those of the trainable leaves, among all.
    places: tuple[int, ...] = eqx.field(static=True)
    # None for spajax's own structures. A function keeps a program out of the cache on disk, which
    # cannot tell when the user's code has changed.
    call: Callable[..., Any] | None = eqx.field(static=True)

    def start(self) -> Variables:
        return _joined(self._leaves())

    def at(self, x: Variables) -> Any:
        leaves, tree = jax.tree.flatten(self.structure)
        parts = _parts(x, tuple(np.shape(leaf) for leaf in self._leaves()))
        return tree.unflatten(replaced(leaves, self.places, parts))

    def leaf_sizes(self, x: Variables) -> Variables:
        """For each entry, the largest in its leaf."""
        parts = _parts(x, tuple(np.shape(leaf) for leaf in self._leaves()))
        return _joined([jnp.full(own.shape, jnp.max(jnp.abs(own))) for own in parts])

    def _leaves(self) -> list[Array]:
        return picked(jax.tree.leaves(self.structure), self.places)


@compiled
def _joined(leaves: list[Array]) -> Variables:
    return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves])


@compiled
def _parts(x: Variables, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    return [own.reshape(shape) for own, shape in zip(jnp.split(x, ends[:-1]), shapes, strict=True)]


def controller_of(structure: Any, condition: Any, plant: Plant) -> StateSpace:
    """In the plant's time domain. A `condition` of None is none."""
    name = "structure"
    if isinstance(structure, Response):
        structure = structure.controller
    elif not isinstance(structure, StateSpace):
        arguments = () if condition is None else (condition,)
        name = "what structure returns"
        _check_call(structure, arguments)
        structure = structure(*arguments)
    return with_sample_time(as_controller(structure, name, plant), plant.dt)


def _check_call(structure: Any, arguments: tuple[Any, ...]) -> None:
    try:
        inspect.signature(structure.__call__).bind(*arguments)
    except TypeError:
        remedy = "Pass conditions, with one for each plant, or give its __call__ no argument"
        if arguments:
            remedy = "Give its __call__ the condition as one argument, or leave conditions out"
        raise TypeError(
            f"structure cannot be called with {len(arguments)} arguments. {remedy}."
        ) from None


def as_parameters(structure: Any, frozen: Any) -> Parameters:
    if not isinstance(structure, StateSpace | Response) and not (
        isinstance(structure, eqx.Module) and callable(structure)
    ):
        raise TypeError(
            f"structure is a {type(structure).__name__}. Pass an order, a spajax.PID, a "
            "StateSpace, a Response, or an Equinox module whose __call__ returns a StateSpace."
        )
    own: Any = structure.with_trainable_poles() if isinstance(structure, Response) else structure
    leaves, tree = jax.tree.flatten(own)
    numbered: Any = tree.unflatten(range(len(leaves)))
    held = _frozen_entries(numbered, frozen, leaves)
    trainable = numbered
    if isinstance(own, Response):
        trainable = (numbered.theta, numbered.pole_parameters)
    places = tuple(k for k in jax.tree.leaves(trainable) if _is_real_array(leaves[k]))
    if not places:
        raise ValueError(
            "structure has no leaves to tune. Store its parameters as arrays of floats, as in "
            "jnp.zeros(3): Python numbers, integers and static fields stay as they are."
        )
    if not (places := tuple(k for k in places if not held[k].all())):
        raise ValueError("frozen leaves nothing to tune. Free a leaf, or call spajax.evaluate.")
    is_free = np.concatenate([~held[k].ravel() for k in places])
    is_ours = type(own) in (StateSpace, Response, PID)
    return Parameters(own, is_free, places, None if is_ours else controller_of)  # pyright: ignore


def _is_real_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size > 0


def _frozen_entries(numbered: Any, frozen: Any, leaves: list[Any]) -> list[np.ndarray]:
    """A mask for each leaf. `numbered` is the structure with each leaf's place for its value."""
    if callable(frozen):
        chosen = [("frozen", frozen(numbered), True)]
    else:
        names = [frozen] if isinstance(frozen, str) else frozen
        if not isinstance(names, list | tuple | set | Mapping):
            raise TypeError(f"frozen is {frozen!r}. Pass names of fields, as in frozen=['kd'].")
        masks = names if isinstance(names, Mapping) else dict.fromkeys(names, True)
        fields = [name for name in vars(numbered) if not name.startswith("_")]
        if unknown := [name for name in masks if name not in fields]:
            raise ValueError(f"frozen names {unknown[0]!r}. Choose among {', '.join(fields)}.")
        chosen = [(f"frozen[{name!r}]", getattr(numbered, name), masks[name]) for name in masks]
    held = [np.zeros(np.shape(leaf), bool) for leaf in leaves]
    for name, part, mask in chosen:
        for k in jax.tree.leaves(part):
            if type(k) is not int:
                raise TypeError(f"{name} is no leaf of structure. Choose among its arrays.")
            if np.asarray(mask).dtype != bool or np.shape(mask) not in ((), held[k].shape):
                raise ValueError(
                    f"{name} is no mask for that leaf. Pass True, or booleans of shape "
                    f"{held[k].shape}."
                )
            held[k] = held[k] | mask
    return held


def with_filter_times(structure: Any, choose: Callable[[Any], Any]) -> Any:
    """Replaces that of each `PID` in it."""

    def changed(node: Any) -> Any:
        is_pid = isinstance(node, PID)
        return with_fields(node, filter_time=choose(node.filter_time)) if is_pid else node

    return jax.tree.map(changed, structure, is_leaf=lambda node: isinstance(node, PID))
