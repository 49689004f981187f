"""Designs on every device, and prints what this process sees. Arguments: ADDRESS COUNT RANK."""

import json
import sys
import tempfile

import jax
import numpy as np

import spajax
from experiments import networks

MODEL, POLES, NODE = networks.line(41), [0.3, -0.2], 39


def outcome(mesh):
    network = MODEL.network()
    design = spajax.design_local(network, POLES, radius=1, mesh=mesh)
    figures = {
        "node_costs": design.node_costs,
        "x": design.response(NODE, 5).x,
        "u": design.simulate(np.ones((4, 41))).u,
        "link": design.controller.node(NODE).filters[1].C,
        "learned": spajax.design_local(network, POLES, radius=1, learn_poles=True, mesh=mesh).cost,
        "missing": spajax.design_local(
            spajax.Network(0.5 * np.eye(5), np.eye(5, 4)), [0], radius=0, mesh=mesh, throw=False
        ).missing_poles.real,
    }
    return design, {name: np.asarray(value).tolist() for name, value in figures.items()}


def main():
    design, figures = outcome(jax.make_mesh((jax.device_count(),), ("nodes",)))
    readout = design.controller._responses.filters[0].readout
    figures["rows"] = [len(shard.data) for shard in readout.addressable_shards]
    with tempfile.TemporaryDirectory() as folder:
        try:
            spajax.save(design, f"{folder}/design.npz")
            figures["saved"] = float(spajax.load(f"{folder}/design.npz").cost)
        except ValueError as error:
            figures["saved"] = str(error)
    print(json.dumps(figures))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 4:
        address, count, rank = sys.argv[1:]
        jax.distributed.initialize(address, int(count), int(rank), coordinator_bind_address=address)
    main()
