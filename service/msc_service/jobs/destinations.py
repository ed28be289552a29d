"""Where a job may send things. Roots are matched exactly as those of a source are."""

from collections.abc import Sequence

from pydantic import HttpUrl, ValidationError

from msc_service.formats import FormatError
from msc_service.formats.storage.locations import locate
from msc_service.jobs.job import ServiceError


def check_webhook(url: str, roots: Sequence[str]) -> None:
    _check("webhook", url, roots)
    try:
        HttpUrl(url)
    except ValidationError:
        raise ServiceError("The webhook is not a valid URL.", code="webhook_not_allowed") from None


def check_output(url: str, roots: Sequence[str]) -> None:
    _check("output", url, roots)


def _check(field: str, url: str, roots: Sequence[str]) -> None:
    setting = f"MSC_{field.upper()}_ROOTS"
    try:
        locate(url, roots)
    except FormatError:
        detail = (
            f"The {field} must be a full URL under one of the operator's {setting}, with no user "
            "name, query, '.' or '..' in it."
            if roots
            else f"This service takes no {field}. Ask the operator to list prefixes in {setting}."
        )
        raise ServiceError(detail, code=f"{field}_not_allowed") from None
