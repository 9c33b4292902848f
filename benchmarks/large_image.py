"""Time and peak memory of `filtra predict` on a 10,000×10,000 mosaic of one picture, saved as an RGBA PNG.

Usage: python benchmarks/large_image.py RUN PICTURE
"""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from PIL import Image

SIDE = 10_000

if __name__ == "__main__":
    tile = np.asarray(Image.open(sys.argv[2]).convert("RGBA"))
    with tempfile.TemporaryDirectory() as folder:
        mosaic = np.tile(tile, (SIDE // tile.shape[0] + 1, SIDE // tile.shape[1] + 1, 1))[:SIDE, :SIDE]
        Image.fromarray(mosaic).save(f"{folder}/large.png", compress_level=1)
        del mosaic
        command = ["predict", sys.argv[1], f"{folder}/large.png", "--out", f"{folder}/out", "--overlays"]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "filtra_cli", *command], check=True, stdout=subprocess.DEVNULL)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
        print(f"{time.perf_counter() - start:.0f} s, {peak / 1e9:.2f} GB at most")
