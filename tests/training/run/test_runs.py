"""`jointdiff train` from end to end. Every other way through a run is held to one unbroken run."""

import contextlib
import json
import shutil
import signal
import socket
import time
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import psutil
import pytest
from PIL import Image

from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.file import load_prior, save_prior
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.progress import Progress
from jointdiff_jax.training.tasks import denoising
from tests.training.builders import (
    STEPS,
    blob,
    finish,
    flat,
    metrics,
    random_prior,
    signal_prelude,
    signalling_advance,
    start_process,
    train,
    train_words,
    weights,
    write_images,
)

SAVE_EVERY_STEP = "report.checkpoint_seconds=0"
PAPER = str(Path(__file__).parents[3] / "configs" / "paper.py")

# The checkpoint of step 3 is written but has not yet got its name.
KILL_DURING_SAVE = """
import os, pathlib
def kill(event, args):
    if event == "os.rename" and pathlib.Path(args[1]).parts[-2:] == ("checkpoints", "3"):
        os.kill(os.getpid(), 9)
sys.addaudithook(kill)
"""
# JAX has no public option for this; left alone, Gloo listens on the host name's address.
COLLECTIVES_ON_LOOPBACK = """
import functools
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
"""


def assert_equal_to_rounding(run, unbroken):
    np.testing.assert_allclose(weights(run), weights(unbroken), atol=1e-5)  # a step moves each by 1e-2


def test_a_run_learns_and_leaves_its_results(unbroken, images):
    rows = metrics(unbroken)
    assert [row["step"] for row in rows] == ["0", "2", "4", "6"]
    assert float(rows[-1]["validation_loss"]) < float(rows[0]["validation_loss"])
    card = load_prior(unbroken / "prior.npz").card
    assert (card["name"], card["steps_done"], card["recipe"]["data"]["patch"]) == ("tiny", STEPS, 8)
    assert (card["training_images"], card["training_subjects"], card["validation_images"]) == (9, 3, 3)
    assert card["validation_loss"] == float(rows[-1]["validation_loss"])
    assert str(images.parent) not in json.dumps(card)
    assert ".npy" not in json.dumps(card)
    for name in ("loss.png", "denoising.png"):
        with Image.open(unbroken / name) as picture:
            assert np.asarray(picture).std() > 0


def test_the_prior_holds_the_averaged_weights(copy):
    with contextlib.closing(ocp.CheckpointManager(copy / "checkpoints")) as manager:
        request = ocp.args.Composite(arrays=ocp.args.StandardRestore())
        state = manager.restore(STEPS, args=request)["arrays"]["state"]
    np.testing.assert_array_equal(np.sort(weights(copy)), np.sort(flat(state["average"])))
    assert np.abs(flat(state["average"]) - flat(state["weights"])).max() > 1e-3


def test_sigkill_during_a_save_and_between_saves(images, unbroken, tmp_path):
    words = train_words(images, tmp_path, SAVE_EVERY_STEP)
    status, output = finish(start_process(words, prelude=KILL_DURING_SAVE))
    assert status == -signal.SIGKILL, output
    assert list(tmp_path.glob("checkpoints/3.*tmp*"))
    assert load_prior(tmp_path / "prior.npz").card["steps_done"] == 2

    status, output = finish(start_process(words, prelude=signal_prelude(4, signal.SIGKILL)))
    assert status == -signal.SIGKILL, output
    assert "resuming from step 2" in output

    assert train(images, tmp_path) == 0
    np.testing.assert_array_equal(weights(tmp_path), weights(unbroken))
    assert [row["step"] for row in metrics(tmp_path)] == ["0", "1", "2", "3", "6"]
    assert sorted(path.name for path in tmp_path.glob("checkpoints/*")) == ["3", "6"]


def test_sigterm_and_ctrl_c_save_first(images, unbroken, tmp_path, monkeypatch):
    for step, number in ((2, signal.SIGTERM), (3, signal.SIGINT)):
        with monkeypatch.context() as patch:
            patch.setattr(Progress, "advance", signalling_advance(step, number))
            # The learning rate is constant this early, so a longer run may be cut short afterwards.
            assert train(images, tmp_path, flags=["--steps", "100"]) == 128 + number
        assert load_prior(tmp_path / "prior.npz").card["steps_done"] == step
    assert train(images, tmp_path) == 0
    np.testing.assert_array_equal(weights(tmp_path), weights(unbroken))


def test_accumulation_and_remat_change_nothing(images, unbroken, tmp_path):
    assert train(images, tmp_path, "compute.accumulation=4", "compute.remat=true") == 0
    assert_equal_to_rounding(tmp_path, unbroken)


def test_two_devices_match_one(images, unbroken, tmp_path):
    words = train_words(images, tmp_path, "compute.accumulation=2")
    status, output = finish(start_process(words, environment={"JAX_NUM_CPU_DEVICES": "2"}))
    assert status == 0, output
    assert "on 2 cpu device(s) in 1 process(es)" in output
    assert_equal_to_rounding(tmp_path, unbroken)


def test_two_processes_match_one_and_stop_together(images, unbroken, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    words = [*train_words(images, tmp_path), "--coordinator", f"127.0.0.1:{port}"]
    alone = {"JAX_NUM_CPU_DEVICES": "1"}
    srun = {"JOB_ID": "1", "STEP_NODELIST": "localhost", "NTASKS": "2", "STEP_NUM_TASKS": "2"}
    srun = {f"SLURM_{name}": value for name, value in (srun | {"PROCID": "1", "LOCALID": "1"}).items()}
    stop = COLLECTIVES_ON_LOOPBACK + signal_prelude(STEPS - 1, signal.SIGTERM)
    processes = [
        start_process([*words, "--process", "0/2"], prelude=COLLECTIVES_ON_LOOPBACK, environment=alone),
        start_process(words, prelude=stop, environment=alone | srun),
    ]
    addresses, deadline = set(), time.monotonic() + 200
    while all(process.poll() is None for process in processes) and time.monotonic() < deadline:
        with contextlib.suppress(psutil.Error):
            sockets = [s for process in processes for s in psutil.Process(process.pid).net_connections()]
            addresses |= {s.laddr.ip.removeprefix("::ffff:") for s in sockets if s.status == "LISTEN"}
        time.sleep(0.3)
    results = [finish(process) for process in processes]
    assert [status for status, _ in results] == [128 + signal.SIGTERM] * 2, results
    assert "on 2 cpu device(s) in 2 process(es)" in results[0][1]
    assert addresses == {"127.0.0.1"}
    assert metrics(tmp_path)[-1]["step"] == str(STEPS - 1)

    assert train(images, tmp_path) == 0  # the last step, on other hardware than the checkpoint's
    assert_equal_to_rounding(tmp_path, unbroken)


def test_a_lengthened_run_that_diverges_keeps_its_last_checkpoint(
    images, copy, unbroken, monkeypatch, capsys
):
    cut_batch = denoising.cut_batch

    def poisoned(*args, step, **options):
        cuts = cut_batch(*args, step=step, **options)
        return cuts._replace(pixels=cuts.pixels * (np.nan if step == 8 else 1))

    monkeypatch.setattr(denoising, "cut_batch", poisoned)
    assert train(images, copy, "steps=20") == 1
    assert "not finite at step 9. The checkpoint and prior of step 6 are kept" in capsys.readouterr().err
    np.testing.assert_array_equal(weights(copy), weights(unbroken))
    assert [path.name for path in copy.glob("checkpoints/*")] == ["6"]


def test_a_finished_run_only_restores_its_prior(images, copy, unbroken):
    (copy / "prior.npz").unlink()
    assert train(images, copy, "steps=3") == 0
    np.testing.assert_array_equal(weights(copy), weights(unbroken))


def test_fine_tuning_ncsnpp_starts_from_its_weights_and_keeps_its_frequencies(images, tmp_path):
    before = random_prior({"name": "ncsnpp", "widths": [4], "blocks": 1}, window=16, card={"credits": "us"})
    save_prior(before, tmp_path / "before.npz")
    flags = ["--init", str(tmp_path / "before.npz"), "--steps", "1"]
    options = ["data.complex_fraction=0", "compute.dtype=bfloat16", "data.validation_fraction=0"]
    assert train(images, tmp_path / "run", *options, flags=flags) == 0
    after = load_prior(tmp_path / "run" / "prior.npz")
    assert 0.005 < np.abs(flat(after) - flat(before)).max() < 0.011  # one Adam step
    np.testing.assert_array_equal(after.network.frequencies[...], before.network.frequencies[...])
    assert (after.window, after.card["fine_tuned_from"]) == (16, {"credits": "us"})


def test_dry_run_describes_and_writes_nothing(tmp_path, capsys):
    images = write_images(tmp_path / "images")
    (images / "cut.png").write_bytes(b"\x89PNG")
    words = ["train", str(images), "-o", str(tmp_path / "run"), "--config", PAPER, "--dry-run"]
    assert main([*words, "--set", "optimizer.ema=0.5"]) == 0
    printed = capsys.readouterr()
    for fact in ("optimizer.ema = 0.5", "batch_size = 3", "11,951,041 parameters", "9 images of 3 subject"):
        assert fact in printed.out
    assert "skipped cut.png" in printed.err
    assert not (tmp_path / "run").exists()


class TestRefusals:
    @pytest.fixture
    def refuses(self, capsys):
        def check(message, *args, **options):
            assert train(*args, **options) == 1
            assert message in capsys.readouterr().err

        return check

    @pytest.mark.parametrize(
        ("message", "overrides", "flags"),
        [
            ("Did you mean batch_size", ["batchsize=2"], []),
            ("multiple of 2", ["data.patch=9"], []),
            ("batch_size=6", ["compute.accumulation=3"], []),
            ("real images only", ["network.name=ncsnpp"], []),
            ("no config file", [], ["--config", "absent.py"]),
            ("no prior file", [], ["--init", "absent.npz"]),
            ("--coordinator HOST:PORT", [], ["--process", "0/2"]),
            ("has no port", [], ["--process", "0/2", "--coordinator", "127.0.0.1"]),
        ],
    )
    def test_bad_options(self, refuses, images, tmp_path, message, overrides, flags):
        refuses(message, images, tmp_path / "run", *overrides, flags=flags)
        assert not (tmp_path / "run").exists()

    def test_no_images(self, refuses, tmp_path):
        refuses("no folder", tmp_path / "absent", tmp_path / "run")
        (tmp_path / "notes.txt").write_text("hello")
        refuses("No training images were found (notes.txt", tmp_path, tmp_path / "run")

    def test_folders_with_other_contents(self, refuses, images, tmp_path):
        refuses("folder of its own", images, images)
        (tmp_path / "prior.npz").write_text("mine")
        refuses("not from a training run", images, tmp_path)
        assert (tmp_path / "prior.npz").read_text() == "mine"

    def test_resuming_as_another_run(self, refuses, images, copy, unbroken, tmp_path):
        refuses("seed was 0 and is now 1", images, copy, "seed=1")
        refuses("started without --init", images, copy, flags=["--init", str(unbroken / "prior.npz")])
        np.save(write_images(tmp_path / "more") / "new.npy", blob())
        refuses("other images", tmp_path / "more", copy)
        np.testing.assert_array_equal(weights(copy), weights(unbroken))

    def test_a_run_in_use(self, refuses, images, copy):
        with RunFolder(copy).claimed({}):
            refuses("Another process", images, copy)

    def test_damaged_newer_and_missing_checkpoints(self, refuses, images, copy):
        shutil.rmtree(copy / "checkpoints/6/arrays")
        refuses("is damaged", images, copy)
        record = copy / "checkpoints/6/record/metadata"
        record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
        refuses("format 99", images, copy)
        shutil.rmtree(copy / "checkpoints")
        refuses("no checkpoints", images, copy)
