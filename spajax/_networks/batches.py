"""Runs a function on every node of a group: in pieces, and on the devices of a mesh."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, auto_axes, get_abstract_mesh

from .._solvers.progress import report
from .._systems.arguments import on_device
from .._tracing.known import at_once, is_inside_jit
from .._tracing.programs import compiled
from .layout import ABSENT, Group, Layout, pieces_of
from .local import Values, columns_of, local_problem

_WHOLE = PartitionSpec()


class Batch(eqx.Module):
    """A group on the devices."""

    group: Group
    mesh: Mesh | None = eqx.field(static=True)
    # The most entries in a column of [A B] that the group uses.
    longest: int = eqx.field(static=True)
    # The nodes that are not padding.
    count: int = eqx.field(static=True)


class Progress(NamedTuple):
    """In nodes."""

    title: str
    done: int
    total: int


def progress_of(title: str, batches: Sequence[Batch], show: bool) -> list[Progress | None]:
    """As each batch starts."""
    *starts, total = np.cumsum([0, *(batch.count for batch in batches)]).tolist()
    return [Progress(title, done, total) if show else None for done in starts]


def as_mesh(mesh: Any) -> Mesh | None:
    """The same mesh with automatic axes."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh is a {type(mesh).__name__}. Pass one such as "
            'jax.make_mesh((jax.device_count(),), ("nodes",)).'
        )
    return Mesh(mesh.devices, mesh.axis_names)


def _explicit_meshes(tree: Any = None) -> list[Any]:
    """The one that `jax.set_mesh` has set, and those under which `tree` was computed."""
    typed = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return [mesh for mesh in (get_abstract_mesh(), *typed) if mesh.explicit_axes]


def indexable(tree: Any) -> Any:
    """Under explicit axes only a whole array can be indexed, so there each device gets it all."""
    meshes = _explicit_meshes(tree)
    return jax.sharding.reshard(tree, NamedSharding(meshes[0], _WHOLE)) if meshes else tree


def _by_node(mesh: Mesh) -> PartitionSpec:
    return PartitionSpec(mesh.axis_names)


def batch_of(layout: Layout, group: Group, mesh: Mesh | None) -> Batch:
    def placed(table: np.ndarray) -> Any:
        # A jit may not close over an array that other hosts hold.
        if mesh is None or is_inside_jit():
            return on_device(table)
        with at_once():
            sharding = NamedSharding(mesh, _by_node(mesh))
            return jax.make_array_from_callback(table.shape, sharding, table.__getitem__)

    n, lengths = layout.pattern.states, np.pad(np.diff(layout.pattern.starts), (0, 1))
    longest = max(lengths.take(c, mode="clip").max() for c in (group.states, n + group.inputs))
    count = int(np.sum(group.nodes != ABSENT))
    return Batch(jax.tree.map(placed, group), mesh, max(int(longest), 1), count)


@compiled
def for_each_node(
    function: Callable[..., Any],
    values: Values,
    batch: Batch,
    shared: Any = None,
    own: Any = None,
    progress: Progress | None = None,
) -> Any:
    """`function(problem, shared, own)` for each node's local problem and its row of `own`."""
    mesh, longest, nodes = batch.mesh, batch.longest, batch.count
    arrays, static = eqx.partition((values, shared), eqx.is_array)

    def on_one_device(arrays: Any, group: Group, own: Any) -> Any:
        values, shared = eqx.combine(arrays, static)
        count, pieces = len(group.nodes), pieces_of(len(group.nodes), group.shape)
        # The gradient of a gather is as long as the whole network, so it stays out of the loop.
        rows = (columns_of(values, group, longest), group, own)
        run = jax.vmap(lambda c, node, own: function(local_problem(c, node), shared, own))
        if pieces == 1 and progress is None:
            return run(*rows)

        def run_piece(piece: tuple[Any, Any]) -> Any:
            # A gradient would otherwise keep the tables of all nodes.
            results = jax.checkpoint(run)(*piece[1])
            if progress is not None:
                _report(progress, nodes - (pieces - 1 - piece[0]) * (nodes // pieces), mesh)
            return results

        cut = jax.tree.map(lambda a: a.reshape(pieces, count // pieces, *a.shape[1:]), rows)
        results = jax.lax.map(run_piece, (jnp.arange(pieces), cut))
        return jax.tree.map(lambda result: jax.lax.collapse(result, 0, 2), results)

    if mesh is None:
        return on_one_device(arrays, batch.group, own)
    # Each device stops when its own nodes are done.
    on_each_device: Any = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(_WHOLE, _by_node(mesh), _by_node(mesh)),
        out_specs=_by_node(mesh),
        check_vma=False,
    )
    if _explicit_meshes():
        on_each_device = cast(Any, auto_axes(on_each_device, out_sharding=_WHOLE))
    return on_each_device(arrays, batch.group, own)


def _report(progress: Progress, done_here: Any, mesh: Mesh | None) -> None:
    title, done, total = progress.title, progress.done + done_here, progress.total
    # The first device speaks for all.
    jax.lax.cond(
        mesh is None or jax.lax.axis_index(mesh.axis_names) == 0,
        lambda: report(title, done, total, None, done == total),
        lambda: None,
    )


@compiled
def assembled(size: int, places: list[Any], parts: list[Any], mesh: Mesh | None) -> Any:
    """One vector from the parts that the groups hold. Every host gets it whole."""
    whole = jnp.zeros(size, parts[0].dtype)
    for place, part in zip(places, parts, strict=True):
        whole = whole.at[place].add(part, mode="drop")
    return on_every_host(whole, mesh)


def on_every_host(tree: Any, mesh: Mesh | None) -> Any:
    if mesh is None or _explicit_meshes(tree):
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, _WHOLE))
