"""Draw overview.png: `python docs/images/draw_overview.py`."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from msc_dbscan import cluster
from msc_dbscan.datasets import make_planted
from msc_service.plots import plot_similarity, plot_triclusters


def main() -> None:
    tensor = make_planted(
        (60, 50, 40), sizes=(12, 9, 7), strength=(130, 70, 40), uneven=True, shuffle=True
    ).tensor
    result = cluster(tensor, method="refined").with_names(["genes", "samples", "days"])
    panels = []
    for figure in (plot_triclusters(result, tensor, axis=2), plot_similarity(result, axis=0)):
        figure.savefig(file := io.BytesIO(), dpi=170)
        panels.append(np.asarray(Image.open(file).convert("RGB")))
    picture = Image.fromarray(np.hstack(panels)).quantize(dither=Image.Dither.NONE)
    picture.save(Path(__file__).with_name("overview.png"), optimize=True)


if __name__ == "__main__":
    main()
