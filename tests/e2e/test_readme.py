"""The README's example, pasted into a shell."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

README = Path(__file__).parents[2] / "README.md"


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_curl_example_prints_what_the_readme_shows(server):
    blocks = re.search(r"```sh\n(curl.*?)```\s+```text\n(.*?)```", README.read_text(), re.DOTALL)
    command = blocks[1].replace("http://127.0.0.1:8000", server.url)

    assert subprocess.check_output(command, shell=True, text=True) == blocks[2]
