import h5py
import numpy as np
import pytest

from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.model import Prior, build_network
from jointdiff_jax.sampling.patterns import make_mask
from tests.cli.running import recon
from tests.io import builders as b

STACK = b.make_kspace(slices=3)


@pytest.fixture
def info(capsys):
    def facts(path):
        capsys.readouterr()
        assert main(["info", str(path)]) == 0
        lines = (line.partition(":") for line in capsys.readouterr().out.splitlines())
        return {name.strip(): value.strip() for name, _, value in lines}

    return facts


def test_a_padded_scan_with_an_empty_middle_slice(tmp_path, info):
    kspace = np.pad(STACK * (np.arange(32) % 2 == 0)[:, None], ((0, 0), (0, 0), (0, 0), (6, 6)))
    kspace[1] = 0
    facts = info(b.write_h5(tmp_path / "scan.h5", kspace=kspace))
    assert (facts["slices"], facts["coils"], facts["matrix"]) == ("3", "4", "32 x 36")
    assert facts["pattern"].startswith("16 of 32 rows")
    assert facts["acceleration"].startswith("2.00")
    assert float(facts["noise"].split(",")[0]) > 0


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (True, "fully sampled"),
        (make_mask("gaussian4", (32, 24)), "2D, 25.0%"),
        (np.arange(24) > 5, "partial Fourier"),
    ],
)
def test_patterns(tmp_path, info, mask, words):
    assert words in info(b.write_npy(tmp_path / "scan.npy", STACK * mask))["pattern"]


def test_a_trajectory(tmp_path, info):
    kspace, trajectory = b.make_radial()
    facts = info(b.write_npz(tmp_path / "scan.npz", kspace=kspace, traj=trajectory, n=32))
    assert facts["pattern"] == "non-Cartesian, 12 shots of 32 samples"


def test_a_result(tmp_path, info):
    assert recon(b.write_npy(tmp_path / "scan.npy", STACK), tmp_path / "out.h5") == 0
    facts = info(tmp_path / "out.h5")
    assert (facts["reconstruction"], facts["method"]) == ("3 x 32 x 24", "zero-filled")
    assert (facts["poor_fit"], facts["poor_fit_cause"]) == ("no slice", "none")
    with h5py.File(tmp_path / "out.h5", "r+") as file:
        file["poor_fit"][1:], file["poor_fit_cause"][1:], file["data_fit"][:] = True, b"lines", [0.5, 2, 3]
    facts = info(tmp_path / "out.h5")
    assert [facts[name] for name in ("poor_fit", "poor_fit_cause", "data_fit")] == [
        "slices 1,2",
        "lines (1,2)",
        "0.5 to 3",
    ]


def test_a_prior_shows_its_card(tmp_path, info):
    architecture = {"name": "compact", "widths": [4, 4]}
    prior = Prior.of(
        build_network(architecture), architecture=architecture, window=None, card={"use": "tests"}
    )
    save_prior(prior, tmp_path / "prior.npz")
    facts = info(tmp_path / "prior.npz")
    assert (facts["parameters"], facts["name"], facts["use"]) == (
        f"{prior.parameter_count:,}",
        "compact",
        "tests",
    )


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.startswith("jointdiff 0.")
