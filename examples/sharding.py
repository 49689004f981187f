"""Designs a batch across devices.

On several hosts, run `python -m examples.sharding HOST:PORT COUNT RANK` on each, with the address
of the host of rank 0.
"""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

import spajax

MODES, POLES = np.linspace(0.1, 1.5, 64), [0.2, 0.4]


def cost(mode: Float[Array, ""]) -> Float[Array, ""]:
    return spajax.design(spajax.Plant(mode, 1), POLES, throw=False).cost


def main() -> None:
    mesh, batch = Mesh(np.array(jax.devices()), "batch"), PartitionSpec("batch")
    modes = jax.make_array_from_callback(MODES.shape, NamedSharding(mesh, batch), MODES.__getitem__)
    # With shard_map each device stops when its own designs are done.
    sharded = jax.shard_map(
        jax.vmap(cost), mesh=mesh, in_specs=batch, out_specs=batch, check_vma=False
    )
    costs = jax.jit(sharded)(modes)
    print(f"{costs.size} designs on {len(costs.sharding.device_set)} devices cost {costs.sum()}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 4:
        address = sys.argv[1]
        jax.distributed.initialize(
            address, int(sys.argv[2]), int(sys.argv[3]), coordinator_bind_address=address
        )
    main()
