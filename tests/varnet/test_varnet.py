import pickle
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx
from safetensors.numpy import load_file, save_file
from skimage.metrics import structural_similarity

import jointdiff_jax as jd
from jointdiff_jax.training.tasks import varnet as task
from jointdiff_jax.varnet.file import save_varnet
from tests.cli.running import recon, stored
from tests.evaluation.builders import read_rows, run, write_scan
from tests.reference import random_complex, relative_error

GOLDEN = Path(__file__).with_name("golden")
WEIGHTS, CASES = GOLDEN / "weights.safetensors", np.load(GOLDEN / "cases.npz")
convert = runpy.run_path(str(Path(__file__).parents[2] / "scripts/varnet/convert.py"))["main"]
pytestmark = pytest.mark.filterwarnings("ignore::jointdiff_jax.DataFitWarning")


def assert_same_weights(path):
    found, expected = load_file(path), load_file(WEIGHTS)
    assert len(found) == len(expected)
    for name, value in found.items():
        np.testing.assert_array_equal(value, expected[name.removeprefix("varnet.")])


@pytest.mark.parametrize("case", "01")
def test_it_equals_the_fastmri_package_under_vmap_and_at_any_scale(case):
    network, kspace = jd.load_varnet(WEIGHTS), CASES[f"kspace{case}"]
    images = jax.jit(jax.vmap(network, (0, None)))(np.stack([kspace, 1e-5 * kspace]), CASES[f"mask{case}"])
    assert relative_error(images[0], CASES[f"image{case}"]) < 1e-4
    assert relative_error(1e5 * images[1], CASES[f"image{case}"]) < 1e-4


def test_the_command_adds_nothing_to_it_and_turns_rows_into_columns(tmp_path):
    np.save(tmp_path / "scan.npy", CASES["kspace0"])
    flags = ["--weights", WEIGHTS, "--domain", "kspace"]
    assert recon(tmp_path / "scan.npy", tmp_path / "out.h5", *flags, method="varnet") == 0
    assert relative_error(stored(tmp_path / "out.h5")[0], CASES["image0"]) < 1e-4
    turned = jd.reconstruct(CASES["kspace0"].mT, method="varnet", weights=WEIGHTS)
    assert relative_error(turned.image.T, CASES["image0"]) < 1e-4


def test_weights_are_saved_as_they_were_read(tmp_path):
    save_varnet(jd.load_varnet(WEIGHTS), tmp_path / "again", {"name": "twice"})
    assert_same_weights(tmp_path / "again")
    assert jd.load_varnet(tmp_path / "again").card == {"name": "twice"}


def test_wrong_weights_are_refused(tmp_path):
    arrays = load_file(WEIGHTS)
    save_file({name: value for name, value in arrays.items() if "up_conv.0" not in name}, tmp_path / "part")
    save_file(arrays, tmp_path / "newer", {"format_version": "2"})
    for path, words in (
        (tmp_path / "part", "it lacks"),
        (tmp_path / "newer", "Upgrade"),
        (GOLDEN / "lightning.ckpt", "varnet/convert"),
    ):
        with pytest.raises(jd.InputError, match=words):
            jd.load_varnet(path)
    with pytest.raises(jd.InputError, match="none are bundled"):
        jd.reconstruct(CASES["kspace0"], method="varnet")


@pytest.mark.parametrize("name", ["lightning.ckpt", "before_1_6.pt"])
def test_checkpoints_are_converted(tmp_path, name):
    assert convert([str(GOLDEN / name), str(tmp_path / "out")]) == 0
    assert_same_weights(tmp_path / "out")


@pytest.mark.parametrize("prefix", ["module.", "_orig_mod.", "module._orig_mod."])
def test_wrapped_weights_under_the_key_model_are_converted(tmp_path, monkeypatch, prefix):
    content, bytes_of = convert.__globals__["read_checkpoint"](GOLDEN / "lightning.ckpt")
    wrapped = {"model": {prefix + name: call for name, call in content["state_dict"].items()}, "epoch": 3}
    monkeypatch.setitem(convert.__globals__, "read_checkpoint", lambda _: (wrapped, bytes_of))
    assert convert(["any.pt", str(tmp_path / "out")]) == 0
    found, expected = (jax.tree.leaves(jd.load_varnet(path)) for path in (tmp_path / "out", WEIGHTS))
    assert len(found) == len(expected) and all(map(np.array_equal, found, expected))


def test_converting_runs_no_pickled_code(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "bad.pt").write_bytes(pickle.dumps(Marker(), 2) * 5)
    assert convert([str(tmp_path / "bad.pt"), str(tmp_path / "out")]) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["bad.pt"]


def test_the_loss_is_scikit_images_similarity():
    image, target = np.random.default_rng(0).random((2, 13, 18), np.float32)
    expected = structural_similarity((image + target) / 2, target, data_range=1)
    assert task.structural_similarity((image + target) / 2, target) == pytest.approx(expected, abs=1e-5)


def test_it_trains_resumes_and_is_caught_on_its_own_training_scans(tmp_path, capsys):
    for seed in range(3):
        write_scan(tmp_path / f"scans/{seed}.h5", slices=2, seed=seed)
    sizes = ["cascades=1", "width=4", "levels=1", "coil_width=2", "coil_levels=1"]
    recipe = [f"network.{size}" for size in sizes] + [
        "optimizer.learning_rate=0.01",
        "optimizer.warmup_steps=0",
    ]
    recipe += [
        "optimizer.decay_fraction=0",
        "data.patterns=cartesian2_acl20",
        "data.validation_subjects=2.h5",
        "report.scans=1",
    ]
    words = [
        "train",
        tmp_path / "scans",
        "-o",
        tmp_path / "run",
        "--model",
        "varnet",
        *(f"--set={x}" for x in recipe),
    ]
    assert run(*words, "--steps", 20) == run(*words, "--steps", 40) == 0
    losses = [float(row["validation_loss"]) for row in read_rows(tmp_path / "run/metrics.csv")]
    assert len(losses) == 3 and losses[2] < 0.7 * losses[0]
    weights = tmp_path / "run/varnet.safetensors"
    assert jd.load_varnet(weights).card["steps_done"] == 40
    said = capsys.readouterr().out
    assert 0 < said.find("is now being scored") < said.find("PSNR on the held-out subjects")

    flags = ["--methods", "varnet", "--weights", weights, "--patterns", "equispaced2_acl20"]
    assert run("evaluate", tmp_path / "scans", "-o", tmp_path / "scores", *flags) == 0
    flattered = [line.split()[1] for line in capsys.readouterr().err.splitlines() if "flatters" in line]
    assert flattered == ["0", "1"]


def test_an_untrained_network_takes_the_blurred_coil_images_for_its_maps():
    images = random_complex((2, 32, 48)) + 0.3
    sizes = {"cascades": 1, "width": 2, "levels": 1, "coil_width": 5, "coil_levels": 1}
    maps = jax.jit(lambda: jd.VarNet(**sizes, rngs=nnx.Rngs(0)).coil_unet(images))()
    assert relative_error(maps, images) < 0.01
