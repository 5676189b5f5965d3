"""Compile the real time loops for an A100, with no GPU at hand, and count their memory traffic.

Nothing is run. The speed that follows is a bound: what the card would reach if every kernel
streamed at its full bandwidth and cost nothing to launch.
"""

import argparse
import collections
import dataclasses
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import meanfield as mf
from benchmarks.timing import Table
from meanfield.backend import loops, lowering, parallel, runtime
from meanfield.backend.programs import Program
from meanfield.core.timeline import Interval, Schedule
from meanfield.density import stepping as density
from meanfield.density.burst import burst as density_burst
from meanfield.density.flow import Flow
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Mesh
from meanfield.particles import flow as particles
from meanfield.particles.burst import Batch, RunSchedule, start
from meanfield.particles.burst import burst as particle_burst
from meanfield.particles.network import Draw, Network
from meanfield.particles.plan import Plan, Sampling
from meanfield.population import Population

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}


def a100s(count: int) -> list[Any]:
    card = " ".join(f"{key}: {value}" for key, value in A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{card}}}'
    shape = f"1x1x{count}"
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology=shape
    ).devices


def compile_for_a100(function: Any, *arguments: Any, dump: str = "", **static: Any) -> Any:
    """With `devices` among the `static` arguments, cubic arrays are split over them."""
    mesh = static.get("devices")

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        leaf = jax.typeof(leaf)
        place = (
            parallel.sharding(mesh, 0 if leaf.ndim == 3 and len({*leaf.shape}) == 1 else None)
            or one
        )
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place)

    one = jax.sharding.SingleDeviceSharding(a100s(1)[0])
    shapes = jax.tree.map(placed, arguments)
    with lowering.target("gpu"):
        return function.lower(*shapes, **static).compile({"xla_dump_to": dump} if dump else {})


def loop_traffic(hlo: str, size: int) -> tuple[int, int]:
    """Kernels in one turn of the outermost loop, and their passes over arrays of about `size`."""
    computations: dict[str, list[str]] = collections.defaultdict(list)
    configs = {}
    for line in hlo.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            name = "entry" if header[1] else header[2]
        elif line.startswith("  "):
            computations[name].append(line.partition(", metadata=")[0])
            configs[line.split(" = ")[0].split("%")[-1]] = line

    def large(shapes: str) -> int:
        sizes = (
            math.prod(map(int, dims.split(","))) for dims in re.findall(r"\[([\d,]+)\]", shapes)
        )
        return sum(round(found / size) for found in sizes)

    def count(name: str) -> np.ndarray:
        total, shapes = np.zeros(2, int), {}
        for line in computations[name]:
            parts = re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)", line)
            assert parts, line
            result, shape, operation, operands, rest = parts.groups()
            shapes[result] = shape
            if operation in ("fusion", "copy", "custom-call"):
                reads = sum(
                    large(shapes[operand]) for operand in re.findall(r"%([\w.-]+)", operands)
                )
                total += (1, reads + large(shape))
            elif operation in ("call", "while", "conditional"):
                trips = re.findall(r'known_trip_count":{"n":"(\d+)', configs[result]) or [1]
                total += int(trips[0]) * sum(
                    count(inner)
                    for inner in re.findall(r"%([\w.-]+)", rest)
                    if inner in computations
                )
        return total

    (body,) = re.findall(r" while\(.*body=%([\w.-]+)", "\n".join(computations["entry"]))
    kernels, passes = count(body)
    return int(kernels), int(passes)


def _peak(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return held + memory.temp_size_in_bytes


def _row(name: str, compiled: Any, size: int) -> dict[str, Any]:
    kernels, passes = loop_traffic(compiled.as_text(), size)
    return {
        "loop": name,
        "kernels": kernels,
        "passes": passes,
        "peak GB": _peak(compiled) / 1e9,
        "bound, million cell-steps/s": float(A100["memory_bandwidth"]) / (4 * passes) / 1e6,  # type: ignore[arg-type]
    }


def _density_loop(cells: int, grid: mf.Grid, scheme: Method, **static: Any) -> Any:
    flow = Flow.of(Equation(mf.models.Goodwin()), np.float32(1), grid, scheme)
    flow, shape = runtime.on_device(flow, np.dtype("float32")), (cells,) * 3
    state = jax.eval_shape(
        lambda: flow.start(Density(jnp.ones(shape), Mesh(jnp.ones((3, 2)), shape)))
    )
    interval = Interval(*np.zeros(3, "float32"))
    return compile_for_a100(
        Program(density.advance, donate=1), flow, state, interval, np.int32(0), **static
    )


def split_loops(cells: int, count: int) -> Table:
    """What `count` cards send each other in a step. The largest part shows if a density is among
    it.
    """
    mesh, rows = jax.sharding.Mesh(np.array(a100s(count)), (parallel.AXIS,)), []
    for name in ("paper", "fifth", "remap"):
        compiled = _density_loop(cells, grid=mf.Grid(), scheme=mf.Scheme.named(name), devices=mesh)
        row: dict[str, Any] = {"scheme": name}
        for kind in ("collective-permute", "all-reduce", "all-gather", "all-to-all"):
            shapes = re.findall(rf" = (.*?) {kind}(?:-start)?\(", compiled.as_text())
            dims = re.findall(r"\[([\d,]+)\]", " ".join(shapes))
            largest = max((math.prod(map(int, d.split(","))) for d in dims), default=0)
            row[kind] = f"{len(shapes)}, of up to {largest / cells**2:.2g} planes" if shapes else 0
        rows.append(row | {"peak GB a card": _peak(compiled) / 1e9})
    return Table(f"One step at {cells}³, compiled for {count} A100s and not run", rows)


def density_loops(cells: int) -> Table:
    rows = []
    for name, diffusion in (("paper", "central"), ("paper", "log"), ("fifth", "log")):
        for grid in (mf.Grid(window="fixed"), mf.Grid(window="moving")):
            scheme = mf.Scheme.named(name, diffusion=diffusion)
            compiled = _density_loop(cells, grid=grid, scheme=scheme)
            rows.append(_row(f"{name}, {diffusion}, {grid.window}", compiled, cells**3))
    for size in (24, cells):
        compiled = _density_loop(size, grid=mf.Grid(), scheme=mf.Scheme.named("remap"))
        rows.append(_row(f"remap, moving, {size}³", compiled, size**3))
    return Table(f"One step of the density at {cells}³, compiled for an A100 and not run", rows)


def particle_loops(replicas: int, count: int) -> Table:
    network = runtime.on_device(Network(Equation(mf.models.Goodwin())), np.dtype("float32"))
    keys, rows, zero = particles.replica_keys(0, np.arange(replicas)), [], np.int32(0)
    interval = particles.Interval(zero, zero, *np.zeros(3, "float32"))
    for name in ("euler", "heun"):
        cells = particles.Flow(network, count, name), Draw({}, None), keys
        state = jax.eval_shape(particles.start, *cells)
        compiled = compile_for_a100(Program(particles.advance), *cells, state, interval, zero)
        rows.append(_row(name, compiled, replicas * count))
    title = f"One step of {replicas:,} × {count:,} cells, compiled for an A100 and not run"
    return Table(title, rows)


def whole_bursts(cells: int) -> Table:
    """The programs that runs use, with their saves: their float atomics, blocks and memory."""
    examples, dtype, rows = Path(__file__).parents[1] / "examples", np.dtype("float32"), []
    clock, swarm = mf.models.Goodwin(), mf.read_model(examples / "aggregation.yaml")
    for name, model, size in (
        *((scheme, clock, n) for scheme in ("paper", "fifth", "remap") for n in (32, cells)),
        *((scheme, swarm, 128) for scheme in ("fifth", "remap")),
        ("implicit", mf.models.DesaiZwanzig(), 128),
    ):
        problem = Problem.of(Population(model), mf.Grid(size), name)
        flow, state = problem.start(1.0, dtype)
        flow = dataclasses.replace(flow, block=loops.block_for(state.density.masses.size, 99))
        stops = Schedule(3, 1).stops(np.empty(0))
        given = flow, state, stops.intervals(dtype), stops.saved, *np.ones(2, "i4")
        label = f"{name}, {model.label()}, {size} cells a side"
        rows.append(
            _burst_row(label, state.density.masses.nbytes, density_burst, *given, devices=None)
        )
    for label, population in {
        "particles": Population(clock, count=10**5),
        "particles with a kernel": Population(swarm, count=10**5),
        "particles with links": Population(clock, count=2000, wiring=mf.wiring.Random()),
    }.items():
        plan = Plan.of(population, Schedule(1, 1), Sampling())
        cells_flow = particles.Flow(
            Network.of(population, dtype), population.size, "heun", block=loops.BLOCK
        )
        batch = Batch(cells_flow, Draw.of(population, [0], dtype), np.uint32(0), np.zeros(1, "i4"))
        course = RunSchedule(plan.intervals(dtype), plan.stops.saved, plan.measured, 4).course(
            0, 0, 0
        )[0]
        arguments = batch, jax.eval_shape(start, batch), course
        rows.append(_burst_row(label, 0, particle_burst, *arguments, sampling=plan.sampling))
    return Table("Whole bursts, compiled for an A100 and not run", rows)


def _burst_row(label: str, array: int, program: Program, *arguments: Any, **static: Any) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        compiled = compile_for_a100(program, *arguments, dump=folder, **static)
        code = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
    if not code:
        raise RuntimeError("XLA wrote no PTX.")
    # A float may also be added by compare-and-swap.
    atomics = re.findall(r"\b(?:atom|red)\.[\w.]*(?:\.f\d\d|\.cas\.)", code)
    return {
        "program": label,
        "float atomics": len(atomics),
        "steps in blocks": f'"known_trip_count":{{"n":"{loops.BLOCK}"}}' in compiled.as_text(),
        "arrays at the peak": _peak(compiled) / array if array > 10**7 else "",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/gpu-check", description=__doc__)
    parser.add_argument("--cells", type=int, default=384)
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # finds the CUDA plug-in, whose compiler is all that is used
    print(whole_bursts(options.cells).markdown())
    print(density_loops(options.cells).markdown())
    print(split_loops(options.cells, 4).markdown())
    print(particle_loops(1600, 10_000).markdown())


if __name__ == "__main__":
    main()
