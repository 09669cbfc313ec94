import math

import jax
import pytest

from jointdiff_jax import reconstruct, reconstruct_file
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation import solver
from jointdiff_jax.evaluation.tuning import Trial, best_of
from jointdiff_jax.io.settings_file import read_settings
from jointdiff_jax.metrics import psnr
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.sampling.patterns import make_mask
from tests.cli.running import stored
from tests.evaluation.builders import SHAPE, gaussian_prior, phantom, run, use_as_any_prior, write_scan
from tests.io.builders import rss


@pytest.fixture
def scan(tmp_path, monkeypatch):
    use_as_any_prior(monkeypatch, gaussian_prior)
    return write_scan(tmp_path / "scan.h5")


def test_the_papers_search_saves_its_best_point_and_compiles_once(scan, tmp_path, monkeypatch):
    tried, compiled_during = [], set()

    def recording(kspace, **options):
        result = reconstruct(kspace, **options)
        tried.append((psnr(result.image[0], rss(phantom()[0])), result.settings))
        return result

    def listener(event, _seconds, **_details):
        if "compile" in event:
            compiled_during.add(len(tried))

    monkeypatch.setattr(solver, "reconstruct", recording)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        assert run("tune", scan, "-o", tmp_path / "best.json", "--steps", 4, "--preset", "radial-pd") == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert compiled_during <= {0}
    for name in ("lambda_start", "lambda_end", "mu_start", "mu_end"):
        assert len({settings[name] for _, settings in tried}) > 1
    method, saved = read_settings(tmp_path / "best.json")[:2]
    assert method == "paper" and "window" not in saved and (saved["steps"], saved["sigma_start"]) == (4, 378)
    assert saved.items() <= max(tried, key=lambda trial: trial[0])[1].items()


def test_recon_repeats_the_best_score_from_the_config(scan, tmp_path, capsys):
    config, result = tmp_path / "best.json", tmp_path / "result.h5"
    assert run("tune", scan, "-o", config, "--method", "tv", "--grid", "mu=500,0.7", "--grid", "steps=9") == 0
    best = capsys.readouterr().out.splitlines()[-2]
    assert read_settings(config)[:2] == ("tv", {"mu": 0.7, "steps": 9})
    assert run("recon", scan, "-o", result, "--config", config, "--mask", "cartesian4") == 0
    assert (stored(result, "mask")[0] == make_mask("cartesian4", SHAPE)).all()
    assert f"{psnr(stored(result), rss(phantom())):.2f} dB" in best


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--grid", "mu_end"], "as in mu_end=1,5,25"),
        (["--grid", "mu_end=1,-1"], "above 0"),
        (["--grid", "gamma=1"], "no setting 'gamma'"),
        (["--method", "tv"], "Give --grid"),
    ],
)
def test_a_wrong_grid_is_refused(scan, tmp_path, capsys, flags, cause):
    assert run("tune", scan, "-o", tmp_path / "best.json", *flags) == 1
    assert cause in capsys.readouterr().err and not (tmp_path / "best.json").exists()


def test_nothing_is_replaced_unasked(scan, tmp_path):
    config, content = tmp_path / "best.json", scan.read_bytes()
    config.write_text("mine")
    assert run("tune", scan, "-o", config) == 1 and config.read_text() == "mine"
    assert run("tune", scan, "-o", scan, "--overwrite") == 1 and scan.read_bytes() == content


def test_a_diverged_point_never_wins():
    diverged, sound = Trial({"mu_end": 9}, math.nan), Trial({"mu_end": 1}, 20.0)
    assert best_of([diverged, sound]) == sound
    with pytest.raises(InputError, match="diverged"):
        best_of([diverged])


def test_an_interrupted_search_resumes(scan, tmp_path, monkeypatch):
    tried = []

    def recording(kspace, **options):
        tried.append(options["settings"]["mu"])
        if tried == [1, 2]:
            raise KeyboardInterrupt
        return reconstruct(kspace, **options)

    monkeypatch.setattr(solver, "reconstruct", recording)
    words = ["tune", scan, "-o", tmp_path / "best.json", "--method", "tv", "--grid", "mu=1,2,3", "--steps", 2]
    assert (run(*words), run(*words), tried) == (130, 0, [1, 2, 2, 3])
    assert not list(tmp_path.glob(".*"))


def test_settings_remember_their_prior(scan, tmp_path, capsys, monkeypatch):
    config = tmp_path / "best.json"
    assert run("tune", scan, "-o", config, "--grid", "steps=1", "--prior", scan) == 0
    tuned = read_settings(config)
    tuned.check_prior(gaussian_prior(), is_chosen=True)
    with pytest.warns(match="another prior"):
        tuned.check_prior(load_prior(), is_chosen=True)
    monkeypatch.undo()
    assert run("recon", scan, "-o", tmp_path / "a.h5", "--config", config) == 1
    assert run("evaluate", scan, "-o", tmp_path / "scores", "--config", config) == 1
    assert capsys.readouterr().err.count("a prior of your own") == 2


@pytest.mark.filterwarnings("ignore:.*(presets belong|do not trust)")
def test_the_papers_procedure_is_tuned_and_python_repeats_it(scan, tmp_path, capsys, monkeypatch):
    monkeypatch.undo()  # the bundled prior, whose defaults follow from other settings
    config, flags = tmp_path / "best.json", ["--preset", "cartesian-pd", "--faithful", "--steps", 4]
    assert run("tune", scan, "-o", config, *flags, "--grid", "mu_end=1,25") == 0
    result = reconstruct_file(scan, mask="cartesian4", config=config, faithful=True)
    assert f"{psnr(result.image, rss(phantom())):.2f} dB" in capsys.readouterr().out.splitlines()[-2]
    assert (result.settings["sigma_end"], result.settings["peak"]) == (0.01, 1)
    with pytest.raises(InputError, match="for the method paper, not tv"):
        reconstruct_file(scan, config=config, method="tv")
