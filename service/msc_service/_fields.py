"""A model's fields as flags and form controls present them."""

from dataclasses import dataclass
from types import NoneType
from typing import Literal, get_args, get_origin

from pydantic import BaseModel


@dataclass(frozen=True)
class FieldText:
    name: str
    description: str
    choices: list[str]
    """Empty where any text may be typed."""
    default: str | None


def describe_fields(model: type[BaseModel]) -> list[FieldText]:
    return [
        FieldText(
            name=name,
            description=field.description or "",
            choices=_choices(field.annotation),
            default=None if field.default is None else str(field.default),
        )
        for name, field in model.model_fields.items()
    ]


def _choices(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return [str(choice) for choice in get_args(annotation)]
    members = [_choices(member) for member in get_args(annotation) if member is not NoneType]
    # A field that takes some words or else any text, such as an axis's name, has no choices.
    return [choice for choices in members for choice in choices] if all(members) else []
