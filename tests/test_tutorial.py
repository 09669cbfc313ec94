import re
from pathlib import Path

import numpy as np

from jointdiff_jax.metrics import psnr
from jointdiff_jax.sampling.patterns import make_mask
from tests.io.builders import acquisitions, header_xml, write_ismrmrd
from tests.reference import assert_above, rss_image, small_scan


def test_the_tutorial_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
    full = np.array([small_scan(seed=seed).mT for seed in range(2)])
    lines = list(np.flatnonzero(make_mask("cartesian2_acl20", (63, 60))[0]))
    records = [own for n in range(2) for own in acquisitions(full[n], lines, counters={"slice": n})]
    write_ismrmrd(tmp_path / "scan.h5", header_xml((63, 60, 1)), records)
    write_ismrmrd(
        tmp_path / "full.h5", header_xml((63, 60, 1)), acquisitions(small_scan(seed=2).mT, range(60))
    )
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    for images, floor in (
        (names["result"].image, 46.2),
        (names["images"], 46.5),
        (names["again"].image, 46.9),  # the fine-tuning gains 0.4 dB on `images`
    ):
        assert_above(psnr(np.asarray(images), rss_image(full)), floor)
    assert (tmp_path / "image.nii.gz").exists() and np.mean(names["losses"][-10:]) < 0.7 * names["losses"][0]
    ours, plain = (
        psnr(np.asarray(image), rss_image(full[0]))
        for image in (names["image"], names["first"] * names["data"].scale)
    )
    assert_above(ours - plain, 2)
