"""What the service says when it starts."""

from pathlib import Path

import pytest

from msc_service.server import announce
from msc_service.settings import Settings


@pytest.mark.parametrize(
    ("host", "keys", "warns"),
    [("0.0.0.0", (), True), ("::", (), True), ("0.0.0.0", "key", False), ("::1", (), False)],
)
def test_listening_beyond_loopback_without_keys_warns(caplog, host, keys, warns):
    announce(Settings(api_keys=keys), host, 8000, Path("data"))

    assert ("Set MSC_API_KEYS" in caplog.text) == warns
