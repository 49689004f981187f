"""Compiles designs for an A100 without one: python -m experiments.gpu_compilation [--small].

It needs jax[cuda12]; `make test-gpu` installs that. Nothing runs, so it counts what a GPU would
launch, and measures no time.
"""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import spajax

from . import command, networks
from .tables import publish, table

BATCH, DEVICES = 256, 4
# NVIDIA's figures for the model with 80 GB, under the names that XLA gives them.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2_039 * 10**9,
    "device_memory_size": 85_100_068_864,
}
# A call back to Python, and the two routines of cuSOLVER that take a batch one member at a time.
FORBIDDEN = re.compile(r'custom_call_target="([^"]*(?:callback|cusolver_geev|orgqr)[^"]*)"')


class Program(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    # A few percent above what JAX 0.10.2 gives, so that growth is noticed.
    most_kernels: int


def devices(count: int) -> list[Any]:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    chip = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {fields} }}"
    # The first use of any backend loads the plug-in for CUDA.
    jax.devices()
    target = {"target_config": f'platform_name: "CUDA" {chip}', "topology": f"1x1x{count}"}
    return list(topologies.get_topology_desc(platform="cuda", **target).devices)


def cost(A: jax.Array, B: jax.Array, sensors: Any = None, **options: Any) -> jax.Array:
    plant = spajax.Plant(A, B, Cy=sensors)
    return spajax.design(plant, spajax.spiral(6), throw=False, **options).cost


def plants_on(mesh: Mesh) -> tuple[jax.ShapeDtypeStruct, ...]:
    sharding = NamedSharding(mesh, PartitionSpec("batch"))
    return tuple(jax.ShapeDtypeStruct((BATCH, 4, k), float, sharding=sharding) for k in (4, 2))


def programs() -> Iterator[Program]:
    one, many = (Mesh(devices(count), "batch") for count in (1, DEVICES))
    mixed, plants = functools.partial(cost, hinf=1), plants_on(one)
    yield Program("H2", jax.vmap(cost), plants, 270)
    yield Program("Mixed", jax.vmap(mixed), plants, 525)
    yield Program("Mixed, gradient", jax.vmap(jax.grad(mixed)), plants, 745)
    sensed = functools.partial(mixed, sensors=np.eye(2, 4))
    yield Program("Mixed, output feedback", jax.vmap(sensed), plants, 850)

    def robust(A: jax.Array, B: jax.Array) -> jax.Array:
        return cost(A, B, costs=[spajax.MuCost(spajax.Block(real=True))])

    yield Program("μ, gradient", jax.vmap(jax.grad(robust)), plants, 1320)

    def tuned(A: jax.Array, B: jax.Array) -> jax.Array:
        return spajax.tune(spajax.Plant(A, B, Cy=np.eye(2, 4)), 0, hinf=1, throw=False).cost

    yield Program("A static gain by `tune`, gradient", jax.vmap(jax.grad(tuned)), plants, 1920)

    batch, explicit = PartitionSpec("batch"), Mesh(many.devices, "batch", (AxisType.Explicit,))
    by_hand = jax.shard_map(
        jax.vmap(mixed), mesh=many, in_specs=batch, out_specs=batch, check_vma=False
    )
    automatic = jax.sharding.auto_axes(jax.vmap(mixed), out_sharding=NamedSharding(explicit, batch))
    yield Program("Mixed, by `shard_map`", by_hand, plants_on(many), 525)
    yield Program("Mixed, by `auto_axes`", automatic, plants_on(explicit), 525)
    yield Program("Mixed, on a sharded argument", jax.vmap(mixed), plants_on(many), 525)

    def local(network: spajax.Network, mesh: Mesh | None = None) -> jax.Array:
        return spajax.design_local(network, [0.3, -0.2], radius=1, mesh=mesh, throw=False).cost

    def line_on(mesh: Mesh) -> tuple[spajax.Network]:
        def shape(leaf: jax.Array) -> jax.ShapeDtypeStruct:
            everywhere = NamedSharding(mesh, PartitionSpec())
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=everywhere)

        return (jax.tree.map(shape, networks.line(BATCH).network()),)

    yield Program("A network", local, line_on(one), 165)
    yield Program("A network, gradient", jax.grad(local), line_on(one), 630)
    yield Program("A network on a mesh", functools.partial(local, mesh=many), line_on(many), 165)


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    jax.config.update("jax_platforms", "cpu")
    results, faults = {}, []
    for name, function, arguments, most in programs():
        text = jax.jit(function).lower(*arguments).compile().as_text()
        kernels, loops = text.count(" fusion("), text.count(" while(")
        results[name] = [kernels, text.count(" custom-call("), loops]
        print(name, results[name], flush=True)
        faults += [f"{name} calls {target}" for target in set(FORBIDDEN.findall(text))]
        if kernels > most:
            faults.append(f"{name} has {kernels} kernels, and may have {most}")
        if small:
            break
    if faults:
        raise SystemExit("\n".join(faults))
    if not small:
        rows = [[name, *counts] for name, counts in results.items()]
        header = ["Program", "Fused kernels", "Library calls", "Loops"]
        publish("pipelines.md", {"gpu": table(header, rows)})
    return command.record(results, folder / "gpu_compilation.json")


if __name__ == "__main__":
    command.run(main, __doc__)
