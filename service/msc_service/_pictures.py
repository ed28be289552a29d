"""What the plots are called, for those who name them without loading Matplotlib."""

from typing import Literal, get_args

PlotName = Literal["similarity", "marginals", "triclusters", "profiles", "embedding", "labels"]
ImageFormat = Literal["png", "svg"]

PLOT_NAMES: tuple[PlotName, ...] = get_args(PlotName)
