"""The one definition of the parameters, shared by the library, HTTP and the command line."""

from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from msc_dbscan._errors import InvalidParameterError

Method = Literal["msc-dbscan", "msc", "refined", "partition"]
Normalize = Literal["none", "columns", "center"]
Missing = Literal["error", "impute"]
ClusterCount = Annotated[int, Field(ge=1, le=1000)]
ClusterCounts = (
    ClusterCount | tuple[ClusterCount | None, ClusterCount | None, ClusterCount | None] | None
)


class ParameterSet(BaseModel):
    """Named values that users give, with one wording for their mistakes."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    # For a field of several types, pydantic's reason speaks of the first type alone.
    _plain_reasons: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def parse(cls, values: Mapping[str, object]) -> Self:
        """Validate `values`, which may be text, raising `InvalidParameterError` for a bad one."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            raise InvalidParameterError(cls._explain(error, values)) from None

    @classmethod
    def _explain(cls, error: ValidationError, values: Mapping[str, object]) -> str:
        problem = error.errors()[0]
        reason = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            return f"{reason}."
        name = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            return f"Unknown parameter {name[:60]!r}. Use: {', '.join(cls.model_fields)}."
        reason = cls._plain_reasons.get(name, reason)
        return f"Invalid {name} {repr(values.get(name))[:60]}: {reason[0].lower()}{reason[1:]}."


class Parameters(ParameterSet):
    """How a tensor is clustered."""

    _plain_reasons: ClassVar[Mapping[str, str]] = {
        "n_clusters": "give one whole number from 1 to 1000, or three of them, such as 4,auto,2"
    }

    method: Method = Field(
        default="msc-dbscan",
        description="msc-dbscan and msc are the published methods; refined finds the few slices "
        "that stand out together; partition groups all the slices.",
    )
    epsilon: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        allow_inf_nan=False,
        description="Similarity tolerance of msc and msc-dbscan. Automatic where not given.",
    )
    normalize: Normalize = Field(
        default="none",
        description="For msc and msc-dbscan: scale each slice's columns to unit length (columns), "
        "or remove their means (center).",
    )
    rounds: int = Field(
        default=1,
        ge=1,
        le=100,
        description="For msc and msc-dbscan: how many times to take the found slices out and "
        "search the rest for weaker clusters.",
    )
    missing: Missing = Field(
        default="error", description="Whether missing cells (NaN) are an error, or are imputed."
    )
    n_clusters: ClusterCounts = Field(
        default=None,
        description="For partition: the number of groups, if known. One number for every axis, or "
        "three (as text: 4,auto,2), where null or auto leaves an axis automatic.",
    )

    @field_validator("epsilon", "rounds", "n_clusters", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any) -> Any:
        items = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, bool) for item in items):
            raise ValueError("must be a number, not true or false")
        return value

    @field_validator("n_clusters", mode="before")
    @classmethod
    def _split_counts(cls, value: Any) -> Any:
        """Accept the text form, since a query or a flag cannot hold a list."""
        if isinstance(value, str) and "," in value:
            parts = [part.strip() for part in value.strip("[]() ").split(",")]
            return [
                None if part.lower() in ("", "auto", "null", "none") else part for part in parts
            ]
        return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else value

    @model_validator(mode="after")
    def _check_count_goes_with_partition(self) -> Self:
        if self.n_clusters is not None and self.method != "partition":
            raise ValueError(
                f"n_clusters applies to method 'partition' only, and the method is "
                f"'{self.method}': drop n_clusters, or set method to 'partition'"
            )
        return self


DEFAULTS = Parameters()
