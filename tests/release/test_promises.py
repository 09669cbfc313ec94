"""Programs and files of every release still work. scripts/freeze_release.py wrote the folders beside this."""

import json
import shutil
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

from jointdiff_jax import load_prior, load_result, load_varnet
from jointdiff_jax.evaluation.spline import read_correction, write_correction
from tests.evaluation.builders import read_rows, run
from tests.reference import relative_error
from tests.release import surface


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/flags.json")), ids=lambda path: path.parent.name)
def release(request, tmp_path):
    return shutil.copytree(request.param.parent, tmp_path / "release")


def releases_with(name):
    """A folder holds the kinds of file that its release could write."""
    folders = [path.parent for path in sorted(Path(__file__).parent.glob(f"*/{name}"))]
    return pytest.mark.parametrize("folder", folders, ids=lambda path: path.name)


def frozen(release, name):
    return json.loads((release / f"{name}.json").read_text())


def denoised(release, prior):
    return jax.jit(load_prior(prior).__call__)(np.load(release / "denoised.npz")["noisy"], 0.1)


def test_every_released_call_still_binds(release):
    present = surface.callables_and_attributes()
    for name, then in frozen(release, "callables_and_attributes").items():
        is_member = name.rpartition(".")[0] in present
        now = present.get(name) if is_member else present[name]
        if then is not None and now is not None and name != "Problem":  # only `prepare` makes one
            positional = [entry[:2] for entry in then if "POSITIONAL" in entry[1]]
            assert [entry[:2] for entry in now[: len(positional)]] == positional, name
            assert {entry[0] for entry in then} <= {entry[0] for entry in now}, name
            assert {entry[0] for entry in now if entry[2]} <= {entry[0] for entry in then if entry[2]}, name


def test_every_released_flag_and_setting_is_still_taken(release):
    now, then = surface.flags(), frozen(release, "flags")
    for flag, (count, _, choices) in then.items():
        assert now[flag][0] == count and set(choices) <= set(now[flag][2]), flag
    commands = {flag.split()[0] for flag in then}
    for flag, (_, required, _) in now.items():
        assert not (required and flag.split()[0] in commands) or then[flag][1], flag
    assert set(frozen(release, "set_names")) <= set(surface.set_names())


def test_a_result_opens_in_python(release):
    result = load_result(release / "result.h5")
    with h5py.File(release / "result.h5") as file:
        arrays = {name: item[()] for name, item in file.items() if name != "slice_numbers"}
    np.testing.assert_equal({name: result.datasets()[name] for name in arrays}, arrays)
    result.save(release / "again.npy", complex=True)
    np.testing.assert_allclose(np.abs(np.load(release / "again.npy")), arrays["reconstruction"], rtol=1e-6)


@pytest.mark.parametrize("network", ["compact", "ncsnpp"])
def test_a_prior_denoises_as_it_did(release, network):
    expected = np.load(release / "denoised.npz")
    change = denoised(release, release / f"{network}.npz") - expected["noisy"]
    assert relative_error(change, expected[network] - expected["noisy"]) < 1e-4
    prior = load_prior(release / f"{network}.npz")
    assert (prior.card["steps_done"], prior.window) == (4, 16 if network == "ncsnpp" else None)


def test_a_checkpoint_resumes_to_the_weights_that_the_release_reached(release):
    recipe = ["data.patch=8", "batch_size=4", "report.validation_examples=4", "network.widths=36"]
    recipe += ["optimizer.warmup_steps=0", "optimizer.decay_fraction=0", "report.scans=0"]
    flags = [f"--set={field}" for field in recipe]
    words = ["train", release / "images", "-o", release / "run", "--steps", 6, *flags]
    assert run(*words, "--set=data.subject_balance=1") == 1  # a newer field is still a change of recipe
    assert run(*words) == 0
    assert [row["step"] for row in read_rows(release / "run/metrics.csv")] == ["0", "4", "6"]
    expected = np.load(release / "denoised.npz")
    learnt = denoised(release, release / "run/prior.npz") - expected["compact"]
    assert relative_error(learnt, expected["resumed"] - expected["compact"]) < 0.01


@releases_with("guided.npz")
def test_a_guide_answers_as_it_did(folder):
    *inputs, image, state = np.load(folder / "guided_call.npz").values()
    found = jax.jit(load_prior(folder / "guided.npz").guided)(*inputs)
    assert max(relative_error(found[0], image), relative_error(found[1], state)) < 1e-4


@releases_with("varnet")
def test_a_varnet_gives_its_image_and_its_checkpoint_resumes(folder, tmp_path):
    folder = shutil.copytree(folder / "varnet", tmp_path / "varnet")
    kspace, mask, stored, resumed = np.load(folder / "images.npz").values()

    def image(weights):
        return jax.jit(load_varnet(weights).__call__)(kspace, mask)

    assert relative_error(image(folder / "varnet.safetensors"), stored) < 1e-4
    recipe = ["network.cascades=1", "network.width=2", "network.levels=1", "network.coil_width=2"]
    recipe += ["network.coil_levels=1", "optimizer.warmup_steps=0", "optimizer.decay_fraction=0"]
    recipe += ["optimizer.learning_rate=0.01", "data.patterns=cartesian2_acl30"]
    flags = ["--model", "varnet", "--steps", 6, *(f"--set={field}" for field in recipe)]
    assert run("train", folder / "scans", "-o", folder / "run", *flags) == 0
    assert relative_error(image(folder / "run/varnet.safetensors") - stored, resumed - stored) < 0.01


def test_a_result_is_described_whole_and_counts_as_done(release, capsys):
    assert run("info", release / "result.h5") == 0
    printed = capsys.readouterr().out
    with h5py.File(release / "result.h5") as result:
        for name in (*result, *json.loads(result.attrs["settings"]).keys() - {"preset"}):
            assert f"{name}:" in printed
    flags = ["--mask", "cartesian2_acl30", "--samples", 2, "--steps", 4]
    assert run("recon", release / "scans", "-o", release, *flags) == 0
    printed = capsys.readouterr()
    assert "1 already done" in printed.out and "does not record which scan" in printed.err


def test_settings_and_a_spline_are_applied(release):
    flags = ["--config", release / "settings.json"]
    assert run("recon", release / "scans/result.npy", "-o", release / "new.h5", *flags) == 0
    with h5py.File(release / "new.h5") as result:
        assert json.loads(result.attrs["settings"]).items() >= {"method": "tv", "mu": 0.5}.items()

    write_correction(read_correction(release / "spline.json"), release / "again.json")
    assert frozen(release, "again") == frozen(release, "spline")
    flags = ["--methods", "tv", "--patterns", "gaussian2", "--spline", release / "spline.json"]
    assert run("evaluate", release / "scans", "-o", release / "scores", *flags) == 0
    plain, corrected = (float(row["psnr"]) for row in read_rows(release / "scores/metrics.csv"))
    assert 0 < abs(corrected - plain) < 3
