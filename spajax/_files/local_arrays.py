"""A `LocalDesign` as named arrays, and back."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._networks.controller import DistributedController
from .._networks.filters import Filter
from .._networks.layout import ABSENT, Group, Layout, Shape, group_of, padded
from .._networks.neighbourhoods import Locality, Neighbourhoods, as_locality, neighbourhoods
from .._networks.network import Network
from .._networks.responses import Responses, basis_of
from .._networks.result import LocalDesign
from .._networks.solving import check_responses, problem_of
from .._solvers.learning import PoleHistory
from .._status import Status, require_one_known
from .records import POLE_SET, named, pole_set_of, record_of, restored

_RESULTS = ("cost", "status", "node_costs", "node_status")
_WEIGHTS = ("Q", "R", "noise")
_TABLES = ("own", "states", "inputs", "boundary")


def arrays_of_local_design(design: LocalDesign) -> dict[str, Any]:
    require_one_known(design)
    responses, network = design.controller._responses, design.network
    if not all(getattr(own.taps, "is_fully_addressable", True) for own in responses.filters):
        raise ValueError(
            "design is spread over several hosts, and none holds all of it. Take each node's "
            "part with design.controller.node(k), or design on one host."
        )
    arrays = {"prices": design._prices, "groups": len(responses.filters)} | named(
        [
            ("", design, (*_RESULTS, *Locality._fields, "poles")),
            ("", network, (*_WEIGHTS, "nodes", "dt")),
            ("poles_", design._poles, POLE_SET),
            ("learning_", design.learning, PoleHistory._fields),
        ]
    )
    for name, matrix in (("A", network.A), ("B", network.B)):
        rows, columns = np.asarray(matrix.indices).T
        arrays |= {f"{name}_data": matrix.data, f"{name}_row": rows, f"{name}_col": columns}
    for index, batch in enumerate(responses.batches):
        rows = design._layout.groups[index], responses.filters[index]
        group, own = jax.tree.map(lambda part, end=batch.count: np.asarray(part)[:end], rows)
        prefix, tables = f"group{index}_", Group(*map(_marked, group))
        arrays |= named([(prefix, tables, ("nodes", *_TABLES)), (prefix, own, Filter._fields)])
    return arrays


def _marked(table: Any) -> np.ndarray:
    return np.where(table == ABSENT, -1, table)


def local_design_of(arrays: dict[str, Any]) -> LocalDesign:
    network = _network_of(arrays)
    pattern, locality = network._pattern, as_locality(*(arrays[k].item() for k in Locality._fields))
    near = neighbourhoods(pattern, locality)
    prefixes = [f"group{index}_" for index in range(int(arrays["groups"]))]
    groups = tuple(_group_of(arrays, prefix, near, locality) for prefix in prefixes)
    listed = np.sort(np.concatenate([arrays[prefix + "nodes"] for prefix in prefixes]))
    if not np.array_equal(listed, np.unique(pattern.nodes)):
        raise ValueError("its groups do not hold each node once")
    filters = [_filter_of(arrays, *pair) for pair in zip(prefixes, groups, strict=True)]
    poles = pole_set_of(arrays) if "poles" in arrays else None
    layout, basis = Layout(pattern, locality, groups), basis_of(poles and poles.sections())
    problem, prices = problem_of(network, layout, None), restored(arrays["prices"])

    # The check's tolerances are those of the precision in use.
    if Status(int(arrays["status"])) == Status.SUCCESS and arrays["prices"].dtype == prices.dtype:
        for group, sound in zip(
            groups, check_responses(problem, basis, filters, prices), strict=True
        ):
            if not np.asarray(sound)[group.nodes != ABSENT].all():
                raise ValueError("its responses do not follow from its network")
    responses = Responses(problem.batches, filters, basis, pattern.inputs)
    return LocalDesign(
        **{name: restored(arrays[name]) for name in _RESULTS},
        _prices=prices,
        network=network,
        controller=DistributedController(responses, layout, network.dt),
        _poles=poles,
        learning=record_of(PoleHistory, "learning_", arrays),
    )


def _network_of(arrays: dict[str, Any]) -> Network:
    """The values bypass the constructor, since they may be zero, or NaN in a failed design."""

    def ones(name: str, columns: int) -> scipy.sparse.coo_array:
        places = arrays[name + "_row"], arrays[name + "_col"]
        return scipy.sparse.coo_array((np.ones(len(places[0])), places), (n, columns))

    n, p = len(arrays["Q"]), len(arrays["R"])
    frame = Network(ones("A", n), ones("B", p), nodes=arrays["nodes"], dt=float(arrays["dt"]))
    values = [restored(arrays[name]) for name in ("A_data", "B_data", *_WEIGHTS)]
    if list(map(jnp.shape, values)) != list(map(jnp.shape, jax.tree.leaves(frame))):
        raise ValueError("the arrays of its network differ in length")
    return eqx.tree_at(jax.tree.leaves, frame, values)


def _group_of(
    arrays: dict[str, Any], prefix: str, near: Neighbourhoods, locality: Locality
) -> Group:
    saved = [arrays[prefix + name] for name in _TABLES]
    group = group_of(arrays[prefix + "nodes"], Shape(*(t.shape[1] for t in saved)), near, locality)
    if not all(map(np.array_equal, saved, map(_marked, group[1:5]))):
        raise ValueError("its neighbourhoods do not follow from its network")
    return padded(group, devices=1)


def _filter_of(arrays: dict[str, Any], prefix: str, group: Group) -> Filter:
    def part(name: str) -> Any:
        saved = arrays[prefix + name]
        absent = np.zeros((np.sum(group.nodes == ABSENT), *saved.shape[1:]), saved.dtype)
        return restored(np.concatenate([saved, absent]))

    # With poles, all nodes share the last two.
    return Filter(*map(part, Filter._fields[: 2 if "poles" in arrays else 4]))
