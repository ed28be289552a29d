"""The tensor as a method receives it: checked, then transformed, then standardised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log1p, sqrt
from typing import Self

from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._parameters import PUBLISHED_METHODS, Parameters
from msc_dbscan._prepare import transforms
from msc_dbscan._prepare.checks import Census, take_census
from msc_dbscan._prepare.scaling import mixed_units, named_axes, standardized

AxisNames = Sequence[str | None]


@dataclass(frozen=True)
class Prepared:
    observed: Tensor
    """As it was given. Whatever is reported in the data's units comes from it."""
    values: Tensor
    """A view with the transform and the scaling applied. Missing cells are still NaN."""
    largest: float
    """No cell of `values` has a larger magnitude."""
    parameters: Parameters
    census: Census
    """Of `observed`."""
    axis_names: AxisNames
    auto_standardize: bool
    """Whether the method may shift and scale slices as it sees fit."""
    auto_transform: bool
    """Whether the method may replace cells by their ranks, roots or logarithms."""
    notes: list[str]
    units_axis: int | None = None
    """The axis that `on_one_scale` standardised."""

    def axis_title(self, axis: int) -> str:
        name = self.axis_names[axis]
        return f"axis {axis} ({name[:60]})" if name else f"axis {axis}"

    def on_one_scale(self) -> Self:
        """With an axis of mixed units standardised, if there is one and that is left to us."""
        if not self.auto_standardize or not (mixed := mixed_units(self.values)):
            return self
        axis, ratio = mixed
        note = (
            f"The slices of {self.axis_title(axis)} differ in scale as mixed units do, by a factor "
            f"of {ratio:.2g}, so each was standardised. Set standardize=none to keep their scales."
        )
        values = standardized(self.values, axis, self.largest)
        notes = [*self.notes, note]
        return replace(self, values=values, largest=sqrt(values.size), notes=notes, units_axis=axis)


def changes_values(parameters: Parameters) -> bool:
    return _settings(parameters) != ("none", "none")


def prepare(
    tensor: Tensor, parameters: Parameters, axis_names: AxisNames = (None, None, None)
) -> Prepared:
    """Takes one pass, and one more for each axis that is standardised."""
    transform, standardize = _settings(parameters)
    axes = [] if isinstance(standardize, str) else named_axes(standardize, axis_names)
    tensor.progress.begin("checking", 0.03)
    census = take_census(tensor, allow_missing=parameters.missing == "impute")
    values, largest, notes = tensor, census.largest, []

    # Our own methods deal with skew in ways that do not depend on the unit, as a logarithm does.
    if (
        transform == "auto"
        and parameters.method in PUBLISHED_METHODS
        and transforms.has_skewed_counts(tensor)
    ):
        transform = "log1p"
        notes.append(
            "The values have a long tail, so each was replaced by ln(1 + x). Set transform=none to "
            "keep them as they are."
        )
    if transform == "log1p":
        values, largest = values.cellwise(transforms.log1p), log1p(largest)
    elif transform == "rank":
        values, largest = transforms.ranked(values), 1.0

    for axis in axes:
        values, largest = standardized(values, axis, largest), sqrt(tensor.size)
    automatic = standardize == "auto", transform == "auto"
    return Prepared(tensor, values, largest, parameters, census, axis_names, *automatic, notes)


def _settings(parameters: Parameters) -> tuple[str, str | tuple[int | str, ...]]:
    default = "none" if parameters.method in PUBLISHED_METHODS else "auto"
    return parameters.transform or default, parameters.standardize or default
