import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

from filtra_cli.data.pixels.resizing import letterbox


@pytest.mark.parametrize("shape", [(9, 14), (64, 64), (301, 77), (1, 50), (33, 32)])
def test_pillow_resizes_as_torch_does(shape):
    image = np.random.default_rng(0).random((3, *shape), np.float32)
    np.testing.assert_allclose(letterbox(image, 32), letterbox(image, 32, with_torch=True), atol=1e-5)


def test_an_image_is_fitted_without_torch():
    program = """
import sys, numpy
from filtra_cli.config.datasets import PUBLIC
from filtra_cli.data.pixels import fitting
from filtra_cli.io.images import ImageData
fitting.unit_values(fitting.fit(ImageData("", numpy.ones((1, 9, 14), "u1")), PUBLIC["mnist"]))
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
