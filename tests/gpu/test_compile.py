"""Users' own programs compile for NVIDIA GPUs. None is needed, and nothing runs: `make test-gpu`."""

import functools
import importlib.util
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jointdiff_jax as jd
from jointdiff_jax.compilation import compiler_options
from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.pipeline import compiled as compiling
from jointdiff_jax.pipeline.batches import Batching, bytes_per_frame
from jointdiff_jax.prior.guide import CONDITIONING, INPUT_MAPS
from jointdiff_jax.prior.model import build_network
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache
from jointdiff_jax.training.objective import Batch
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.scans.sources import Images
from jointdiff_jax.training.step import Step, initial_state
from jointdiff_jax.training.tasks.denoising import DenoisingTask
from jointdiff_jax.training.tasks.sampler import SamplerTask
from tests.pipeline.scans import LINES, SCANS, arguments_of
from tests.reference import random_complex
from tests.training.builders import write_images

pytest.importorskip("jax_cuda12_plugin", reason="needs the extra gpu-compile")
pytestmark = pytest.mark.usefixtures("full_compilation", "ptxas")

# From NVIDIA's data sheets: compute capability, multiprocessors, shared KiB on each, bytes a second.
CARDS = {"A100": (8, 108, 164, 2.0e12), "H100": (9, 132, 228, 3.3e12)}
NO_TUNING = {"xla_gpu_autotune_level": 0}  # which would run kernels
RECIPE = Path(__file__).parents[2] / "configs/gpu.py"
_IS_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")


@pytest.fixture(scope="module")
def ptxas():
    """NVIDIA's assembler, from the extra, for a machine without CUDA."""
    folder = Path(importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0], "bin")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}{folder}")
        yield


@functools.cache  # a second description would give other devices
def devices_of(card, count):
    capability, cores, shared, bandwidth = CARDS[card]
    limits = {
        "core_count": cores,
        "fpus_per_core": 64 * (capability - 7),
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": (shared - 1) * 1024,
        "shared_memory_per_core": shared * 1024,
        "block_dim_limit_x": 2**31 - 1,
        **dict.fromkeys(("block_dim_limit_y", "block_dim_limit_z"), 2**16 - 1),
        **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 2**16),
        "memory_bandwidth": int(bandwidth),
        "l2_cache_size": 40 * 2**20,
        "device_memory_size": 80 * 2**30,
    }
    fields = " ".join(f"{name}: {value}" for name, value in limits.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA {card}" '
        "dnn_version_info { major: 9 minor: 8 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: {capability} }} {fields} }}"
    )
    return topologies.get_topology_desc(card, "cuda", target_config=target, topology=f"1x1x{count}").devices


def mesh_of(card, count):
    return Mesh(np.array(devices_of(card, count)), ("batch",))


def described(tree, mesh, *size):
    """Whole on each device; or with `size` in place of the length of each leading axis, and divided."""
    sharding = NamedSharding(mesh, PartitionSpec(*["batch"] * len(size)))
    return jax.tree.map(
        lambda kind: jax.ShapeDtypeStruct(size + kind.shape[len(size) :], kind.dtype, sharding=sharding),
        jax.tree.map(jax.typeof, tree),
    )


def compiled(function, card, shared, batched, size, count=1):
    mesh = mesh_of(card, count)
    return jax.jit(function).lower(described(shared, mesh), described(batched, mesh, size)).compile(NO_TUNING)


def compiled_solve(card, problem, network, size):
    def batch(shared, problem):
        return jax.vmap(jd.solve, (None, 0, None))(shared[0], problem, shared[1])

    return compiled(batch, card, (jax.random.key(0), network), problem, size)


def launches(program):
    """Every instruction that does work, as often as its loops repeat it. A choice counts its least."""
    text = program.as_text()
    blocks = {
        block.split("%")[1].split()[0]: block
        for block in text.split("\n\n")
        if re.match(r"\s*(ENTRY )?%", block)
    }

    def inside(name):
        total = 0
        for line in blocks[name].strip().splitlines()[1:-1]:
            operation = re.search(r" ([a-z][a-z\-]*)\(", line)[1]
            if operation == "while":
                trips = re.search(r'trip_count":\{"n":"(\d+)', line)  # a loop that retries has none
                total += int(trips[1] if trips else 1) * inside(re.search(r"body=%([^,]+)", line)[1])
            elif operation == "conditional":
                total += min(map(inside, re.findall(r"%([\w.\-]+)", line.split("computation", 1)[1])))
            else:
                total += operation not in _IS_FREE
        return total

    return inside(re.search(r"ENTRY %(\S+)", text)[1])


def assert_estimate_is_within_twice(program, size, estimate):
    memory = program.memory_analysis()
    reported = (
        memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    ) / size
    print(f"estimate {estimate / 2**20:.0f} MiB, reported {reported / 2**20:.0f}")
    assert 0.7 < estimate / reported < 2


# The tests of memory and of the gradient take the other ways for an A100.
@pytest.mark.parametrize(
    ("name", "card"),
    [(name, "H100") for name in SCANS if name != "samples"]
    + [(name, "A100") for name in ("paper", "tv frames", "zero-filled")],
)
def test_every_way_through_solve(name, card):
    text = compiled_solve(card, *arguments_of(name), size=3).as_text()
    assert "f64[" not in text and "c128[" not in text and "by_tiles" not in text


@pytest.mark.parametrize(
    "arguments",
    [
        {"sensitivities": random_complex((1, 2, *LINES.shape[1:]))},
        {
            "band_phases": np.outer(range(2), range(60)),
            "calibration": np.tile(LINES[..., 24:36], (2, 1, 1, 1)),
        },
        {"field_map": np.ones((63, 1)) * np.arange(60), "sample_times": 5e-4 * np.arange(60)},
        {"basis": np.array([[1.0], [0.5]])},
        {"echo_times": [0.002, 0.004], "series": True},
        {"replicas": 2, "method": "tv"},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
def test_given_maps_and_models(arguments):
    problem = jd.prepare(LINES, **arguments, mend=False)
    text = compiled_solve("A100", problem, jd.load_prior(), 3).as_text()
    assert "f64[" not in text and "c128[" not in text and "by_tiles" not in text


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("shape", [(2, 320, 320), (16, 256, 192), (5, 96, 120), (32, 64, 64)])
def test_the_network_at_many_sizes(shape, card):
    size, *image = shape
    inputs = [
        np.zeros((1, *image), np.complex64),
        *(np.zeros((1, *rest), np.float32) for rest in ((), (*image, INPUT_MAPS), (CONDITIONING,))),
    ]
    program = compiled(
        lambda prior, inputs: jax.vmap(prior.guided)(*inputs), card, jd.load_prior(), inputs, size
    )
    assert launches(program) < 100


def test_a_large_slice_takes_few_launches_and_the_estimated_memory():
    head = np.pad(sample_head(), ((192, 192), (56, 56)))
    problem = jd.prepare(simulate_scan(head, coils=15), make_mask("cartesian4", head.shape))
    program = compiled_solve("A100", problem, jd.load_prior(), 16)
    print(f"{launches(program)} launches")
    assert launches(program) < 7200
    # XLA takes minutes to tune its own kernels for products in full precision.
    assert not re.search(r" dot\(.*operand_precision=\{highest", program.as_text())
    assert_estimate_is_within_twice(program, 16, bytes_per_frame(15, head.shape, jd.load_prior()))


@pytest.mark.parametrize("kind", ["spokes", "series", "ncsnpp", "varnet"])
def test_other_scans_and_networks_take_the_estimated_memory(kind):
    head = np.pad(sample_head()[::2, ::2], 16)
    kspace, network, options = simulate_scan(head) * make_mask("cartesian4", head.shape), jd.load_prior(), {}
    if kind == "spokes":
        trajectory = golden_angle_radial(64, head.shape)
        kspace, options = (
            random_complex((8, *trajectory.shape[:2])),
            {"trajectory": trajectory, "matrix": 160},
        )
    elif kind == "series":
        kspace, options = np.stack([kspace] * 6), {"series": True}
    elif kind == "ncsnpp":
        architecture = {"name": "ncsnpp"}
        network = jd.Prior.of(build_network(architecture), architecture=architecture, window=None, card={})
    else:
        network, options = jd.VarNet(cascades=2, rngs=nnx.Rngs(0)), {"method": "varnet"}
    problem = jd.prepare(kspace, **options)
    frames = problem.window.frames
    estimate = frames.kspace.shape[1] * bytes_per_frame(
        8, frames.operator.shape, network, is_cartesian=kind != "spokes"
    )
    assert_estimate_is_within_twice(compiled_solve("A100", problem, network, 16), 16, estimate)


@pytest.mark.parametrize("card", CARDS)
def test_the_commands_stages_on_four_gpus_exchange_nothing(card, monkeypatch):
    monkeypatch.setattr(compiling, "compiler_options", lambda *_, **__: compiler_options("gpu") | NO_TUNING)
    problem, prior = arguments_of("many coils")
    method = problem.options.asked.resolved(prior, problem.situation)
    arguments = compiling.as_arguments(method, prior, Batching(1, tuple(jax.devices("cpu")[:1])))
    window = jax.tree.map(lambda leaf: leaf[0], problem.window)
    batch = Batching(8, tuple(devices_of(card, 4)))
    programs = compiling.programs_for(window, arguments, batch, compiling.jax_configuration())
    for stage in ("begin", "take_steps", "finish", "refine"):
        text = programs.program(stage).result().as_text()
        assert "num_partitions=4" in text and not re.search(
            "all-(reduce|gather|to-all)|collective-permute", text
        )


@pytest.mark.parametrize("card", CARDS)
def test_the_training_step_on_four_gpus(card):
    config = default_config()
    network = build_network(config.network.to_dict())
    batch = Batch(np.zeros((1, 64, 64, 2), np.float32), np.zeros(1, bool))
    task, mesh = DenoisingTask(None, config), mesh_of(card, 4)
    step, state = Step(task, network, NamedSharding(mesh, PartitionSpec())), initial_state(network, task)
    lowered = step.terms[0].lower(state := described(state, mesh), described(batch, mesh, 16), 0)
    assert "all-reduce" in lowered.compile(NO_TUNING).as_text()
    step.update.lower(state, described(lowered.out_info, mesh), 0.0).compile(NO_TUNING)


def sampler_programs(config, card, count, folder, scans):
    """The two large ones of a step, as the command compiles them, for the first kind that has `scans`."""
    build_cache(folder, find_files(write_images(folder / "images")), config.data, quiet=True)
    task, prior = SamplerTask(Images(ImageCache(folder), config.data), config), jd.load_prior()
    batches = (task.local_batch(step, [0]) for step in task.one_of_each_kind(range(300)))
    batch = next(batch for batch in batches if batch.examples.kspace.shape[1:] == scans)
    network, mesh = task.starting_network(prior), mesh_of(card, count)
    step = Step(task, network, NamedSharding(mesh, PartitionSpec()))
    inputs = described(initial_state(network, task), mesh), described(batch, mesh, config.batch_size)
    return [program.compile(NO_TUNING).as_text() for program in step.lowered(*inputs)]


def assert_one_gradient_for_all(text):
    assert "by_tiles" not in text and "group_count" not in text
    assert 10 < text.count('custom_call_target="__cudnn$convBackwardFilter') < 25  # one step has 20 layers


def test_the_step_of_the_recipe_for_a_gpu_at_its_own_batch(tmp_path):
    config = resolve_config(RECIPE, overrides=["data.validation_subjects="], model="fast")
    for text in sampler_programs(config, "H100", 1, tmp_path, (8, 128, 208)):
        assert_one_gradient_for_all(text)


def test_the_step_through_the_sampler_is_batched_and_folded_on_four_gpus(tmp_path):
    overrides = ["batch_size=128", "sampler.scans_per_vote=32", "compute.dtype=bfloat16"]
    config = resolve_config(overrides=overrides, model="fast")
    text = sampler_programs(config, "A100", 4, tmp_path, (8, 56, 176))[0]
    assert "all-reduce" in text and "all-gather" not in text
    assert "bf16[32,28,88,48]" in text  # the features of a GPU's 32 scans
    assert_one_gradient_for_all(text)


def test_the_gradient_through_solve():
    problem, prior = arguments_of("samples")

    def loss(prior, problem):
        return jax.vmap(jd.solve, (None, 0, None))(jax.random.key(0), problem, prior).image.sum()

    assert "convBackwardFilter" in compiled(jax.grad(loss), "A100", prior, problem, 2).as_text()
