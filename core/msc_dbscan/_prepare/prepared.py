"""The tensor as a method receives it."""

from dataclasses import dataclass

from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._parameters import Parameters
from msc_dbscan._prepare.checks import Census


@dataclass(frozen=True)
class Prepared:
    observed: Tensor
    """As it was given. Whatever is reported in the data's units comes from it."""
    values: Tensor
    """A view with the transform and the scaling applied. Missing cells are still NaN."""
    parameters: Parameters
    census: Census
    """Of `observed`."""
    auto_standardize: bool
    """Whether the method may shift and scale slices as it sees fit."""
    auto_transform: bool
    """Whether the method may replace cells by their ranks, roots or logarithms."""
