"""What a clustering returns, and its JSON form."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ConfigDict, Field, GetPydanticSchema, field_validator
from pydantic.json_schema import SkipJsonSchema
from pydantic_core import CoreSchema, core_schema

from msc_dbscan._errors import InvalidParameterError, MSCError
from msc_dbscan._parameters import MethodUsed, Model, Parameters
from msc_dbscan._present import frames, names, report

if TYPE_CHECKING:
    import pandas
    import xarray


def _as_json_list(dtype: type, item: CoreSchema) -> GetPydanticSchema:
    """Hold a field as a NumPy array, and write it to JSON as a list."""
    as_list = core_schema.list_schema(item)
    return GetPydanticSchema(
        lambda _type, _handler: core_schema.no_info_wrap_validator_function(
            lambda value, check: np.asarray(
                value if isinstance(value, np.ndarray) else check(value), dtype=dtype
            ),
            as_list,
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda array: array.tolist(), return_schema=as_list
            ),
        )
    )


IntVector = Annotated[NDArray[np.int64], _as_json_list(np.int64, core_schema.int_schema())]
FloatVector = Annotated[NDArray[np.float64], _as_json_list(np.float64, core_schema.float_schema())]


class _Record(Model):
    model_config = ConfigDict(
        frozen=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )

    def __eq__(self, other: object) -> bool:
        # The default comparison cannot handle array fields.
        return type(other) is type(self) and self.model_dump() == other.model_dump()

    __hash__ = None  # type: ignore[assignment]


class Contrast(_Record):
    """A cluster against the rest of its axis, in the cells of one slice of another axis."""

    index: int
    name: str | None = None
    """The slice's name, where the input had one."""
    mean: float
    rest: float
    """Mean of the same slice's cells outside the cluster."""
    spread: float
    """Standard deviation of the cluster's cells."""
    rest_spread: float
    effect: float
    """Cohen's d: `mean - rest` over the root mean square of the two spreads, within ±100.
    Where the slices share a unit, as on a smooth axis, the divisor is taken over them all."""


class Profile(_Record):
    """A cluster beside the rest of its axis, along another axis, in the data's own units."""

    axis: int
    within: int | None = None
    """The one slice of the third axis that was looked at. Null for the mean over all of them."""
    indices: IntVector
    """The slices that `mean` and `rest` are given for: those observed, and 256 at most."""
    mean: FloatVector
    rest: FloatVector | None
    """Null where the cluster has every slice."""
    differs_in: Literal["mean", "spread"]
    """What `top` is ranked by: the spread where the means agree, as when signs cancel."""
    top: list[Contrast]
    """The slices that set the cluster apart most, strongest first: eight at most."""
    n_apart: int
    """How many slices set it apart beyond noise, and at least half as much as the first."""
    stretch: tuple[int, int] | None
    """The first and last of the neighbouring slices that differ as the strongest does."""


class Cluster(_Record):
    """Slices of one mode that belong together."""

    indices: list[int]
    """Positions along the axis, ascending."""
    names: list[str] | None = None
    """The slices' names, where the input had them."""
    mean_similarity: float
    """Mean similarity of two different members (of the member to itself, if it is alone)."""
    stability: float | None = None
    """From 0 (as by chance) to 1: how well the cluster comes back under resampling."""
    summary: str | None = None
    """What sets the cluster apart, in a line."""
    profile: list[Profile] = Field(default_factory=list, repr=False)
    """Along each of the other two axes, the more telling first."""
    focus: Profile | None = Field(default=None, repr=False)
    """Along the second of those, within the slice that sets the cluster apart most. It is given
    where a mean over all slices would hide that one, as when their units differ."""


class Diagnostics(_Record):
    """The quantities behind one mode's clusters. Those that a method does not have are null."""

    eigenvalues: FloatVector | None = None
    """Top eigenvalue of each slice's Gram matrix."""
    marginals: FloatVector | None = None
    """Row sums of the similarity matrix."""
    msc_indices: list[int] | None = None
    """The slices that MSC selects, before DBSCAN splits them."""
    epsilon: float | None = None
    """The tolerance used, given or automatic."""
    gap: float | None = None
    """The widest gap between the sorted marginals."""
    spread: float | None = None
    """Largest minus smallest marginal of the selected slices."""
    bound: float | None = None
    """The most that the spread may be."""
    radius: float | None = None
    """DBSCAN's neighbourhood radius."""
    hypothesis_holds: bool | None = None
    """Whether epsilon meets the theorem's hypothesis, sqrt(epsilon) <= 1 / (m - l)."""


class Level(_Record):
    """One grouping of a mode's slices."""

    n_clusters: int
    labels: IntVector
    """For each slice, its group from 0, or -1 for none."""
    clusters: list[Cluster] | None = Field(default=None, repr=False)
    """Null at the mode's own level, which has the mode's `clusters` and `confidence`."""
    confidence: FloatVector | None = None


class Mode(_Record):
    """The clustering of one axis."""

    axis: int
    name: str | None = None
    """The axis's name, where the input had one."""
    slice_names: list[str] | None = None
    """The name of every slice, where the input had them."""
    labels: IntVector
    """For each slice, its position in `clusters`, or -1 for none."""
    clusters: list[Cluster]
    """Strongest first."""
    diagnostics: Diagnostics
    levels: list[Level] = Field(default_factory=list)
    """Up to four groupings, from coarse to fine. `labels` is one of them."""
    confidence: FloatVector | None = None
    """For each slice, from 0 to 1: how firmly it has its label. Null in results of 0.1.0."""
    ordered: bool = False
    """Whether the slices lie along a scale, such as time, by their names or their smoothness."""


class Tricluster(_Record):
    """A sub-cube that holds signal."""

    indices: tuple[list[int], list[int], list[int]]
    """The slices of each axis, ascending."""
    mean: float
    """Mean of the block's cells."""
    rmse: float
    """Root of the mean squared deviation from the block's mean."""
    strength: float
    """Size of the block's signal, in noise standard deviations."""
    p_value: float
    """Upper bound on the chance that noise alone holds such a block anywhere."""
    log10_p: float | None = None
    """The p-value's logarithm, which does not underflow. Null in results of 0.1.0."""
    loadings: tuple[list[float], list[float], list[float]] | None = None
    """A signed weight for each of `indices`, of unit length on each axis. A cell lies above its
    background where the product of its three is positive. Null in results of 0.1.0."""


class ResultWarning(_Record):
    """Something to know before trusting the result."""

    code: str
    message: str


class InputSummary(_Record):
    """How the tensor was read from its file."""

    format: str
    variable: str | None = None
    """The array or value column that was taken, where the file names it."""
    shape: tuple[int, int, int]
    missing_cells: int = 0
    notes: list[str] = Field(default_factory=list)
    """Choices made while reading, such as folding a matrix or dropping an axis of length 1."""


class Result(_Record):
    """Clusters of each mode, the triclusters that they form, and the evidence for them."""

    shape: tuple[int, int, int]
    parameters: Parameters
    method_used: MethodUsed = Field(default_factory=lambda fields: fields["parameters"].method)
    """The method that ran, which `auto` chooses."""
    version: str
    timings: dict[str, float]
    """Seconds by stage, and their `total`."""
    modes: tuple[Mode, Mode, Mode]
    triclusters: list[Tricluster]
    """Strongest first."""
    warnings: list[ResultWarning]
    notes: list[str] = Field(default_factory=list)
    """Each choice that was made for the caller, with the option that overrides it."""
    missing_cells: int = 0
    """How many cells were missing, and imputed."""
    input: InputSummary | None = None
    """Null where the tensor was given as an array."""
    embeddings: SkipJsonSchema[tuple[Any, Any, Any] | None] = Field(
        default=None, exclude=True, repr=False
    )
    """For each mode, a dense or sparse (m, k) array that gives the similarity. Not in the JSON."""
    coordinates: SkipJsonSchema[tuple[Any, Any, Any]] = Field(
        default=(None, None, None), exclude=True, repr=False
    )
    """The coordinates of an xarray input, in their own types. Not part of the JSON."""

    @field_validator("parameters", mode="before")
    @classmethod
    def _ignore_later_parameters(cls, value: Any) -> Any:
        """A later release may echo parameters that this one does not have."""
        if not isinstance(value, Mapping):
            return value
        return {name: item for name, item in value.items() if name in Parameters.model_fields}

    def __repr__(self) -> str:
        return report.as_text(self)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return report.as_html(self)

    def to_frame(self) -> "pandas.DataFrame":
        """One row a slice, with its cluster, confidence and levels. Needs pandas."""
        return frames.to_frame(self)

    def to_xarray(self) -> "xarray.Dataset":
        """Each axis's labels and confidence, on the input's coordinates. Needs xarray."""
        dataset: xarray.Dataset = frames.to_xarray(self)
        return dataset

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON types."""
        return self.model_dump(mode="json")

    def to_json(self) -> str:
        """The result as the service sends it."""
        return self.model_dump_json()

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """Rebuild a result from `to_dict`, or from the service's JSON."""
        return cls.model_validate(document)

    def similarity(
        self, axis: int, rows: ArrayLike | None = None, columns: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """The (m, m) similarity of one mode's slices, or the given rows and columns of it.

        Values lie in [0, 1], or in [-1, 1] for `partition`. The whole matrix takes 8 m² bytes.
        """
        if self.embeddings is None:
            raise MSCError(
                "This result came from JSON, which holds no similarities. Download the matrix from "
                "the service, or compute the result with cluster().",
                code="no_similarity",
            )
        embedding = self.embeddings[axis]
        left, right = (
            embedding if picked is None else embedding[np.asarray(picked, dtype=np.intp)]
            for picked in (rows, columns)
        )
        raw = left @ right.T
        products: NDArray[np.float64] = raw if isinstance(raw, np.ndarray) else raw.toarray()
        return products if self.method_used == "partition" else np.abs(products, out=products)

    def with_names(
        self,
        axis_names: Sequence[str | None] = (None, None, None),
        slice_names: Sequence[Sequence[str] | None] = (None, None, None),
    ) -> Self:
        """A copy whose modes and clusters carry the given names, three entries each."""
        if len(axis_names) != 3 or len(slice_names) != 3:
            raise InvalidParameterError("axis_names and slice_names take three entries each.")
        named = names.named(self, axis_names, slice_names)
        kept = zip(self.coordinates, slice_names, strict=True)
        coordinates = tuple(own if given is None else None for own, given in kept)
        return self.model_copy(update={"modes": named, "coordinates": coordinates})

    def at_level(self, level: int | None) -> Self:
        """A copy whose labels and clusters are those of `levels[level]`; 0 is the coarsest.

        An axis with fewer levels takes its finest, and None changes nothing. Triclusters stay.
        """
        if level is None:
            return self
        count = max(1, *(len(mode.levels) for mode in self.modes))
        if level not in range(count):
            offer = f"give 0 (coarsest) to {count - 1}" if count > 1 else "this result has only 0"
            raise InvalidParameterError(f"Invalid level {level!r}: {offer}.")
        return self.model_copy(update={"modes": tuple(_at_level(m, level) for m in self.modes)})


def _at_level(mode: Mode, number: int) -> Mode:
    wanted = mode.levels[: number + 1][-1:]
    if not wanted or wanted[0].clusters is None:
        return mode
    own = {"clusters": mode.clusters, "confidence": mode.confidence}
    levels = [
        level.model_copy(update=dict.fromkeys(own) if level is wanted[0] else own)
        if level is wanted[0] or level.clusters is None
        else level
        for level in mode.levels
    ]
    taken = {name: getattr(wanted[0], name) for name in ("labels", *own)}
    return mode.model_copy(update={**taken, "levels": levels})
