import base64
import io

import numpy as np
from PIL import Image

from jointdiff_jax.evaluation.report.pictures import ERROR_GAIN, Viewer


def test_image_and_inlays_share_the_grey_scale_of_the_reference():
    reference = np.full((41, 30), 8.0)
    uri = Viewer(reference).with_inlays(0.92 * reference)
    grey = np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2])))) / 255
    image, error, zoom = grey[0, 0], grey[-1, 0], grey[-1, -1]
    np.testing.assert_allclose([image, error, zoom], [0.92, ERROR_GAIN * 0.08, 0.92], atol=0.01)

    assert len(np.unique(grey[:41])) == 1  # no box is drawn into the image
