"""Settings from the environment."""

from pathlib import Path

import pytest
from pydantic import ValidationError

from msc_service.settings import Settings


def test_text_gives_lists_sizes_and_defaults(monkeypatch):
    monkeypatch.setenv("MSC_SOURCE_ROOTS", "s3://a/b, /data,")
    monkeypatch.setenv("MSC_MAX_JSON_BYTES", "2MiB")
    monkeypatch.setenv("MSC_DASK_SCHEDULER", "")

    settings = Settings()

    assert settings.source_roots == ("s3://a/b", "/data")
    assert settings.read_limits.max_json_bytes == 2**21
    assert settings.dask_scheduler is None


@pytest.mark.parametrize("keys", [",", " ", "sécret", "sec ret"])
def test_unusable_keys_are_refused_without_being_shown(monkeypatch, keys):
    monkeypatch.setenv("MSC_API_KEYS", keys)

    with pytest.raises(ValidationError, match="api_keys") as refusal:
        Settings()

    assert "ret" not in str(refusal.value)


def test_every_setting_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()

    assert [name for name in Settings.model_fields if f"`MSC_{name.upper()}`" not in manual] == []
