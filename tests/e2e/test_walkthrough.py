"""The walk-through, followed as a reader would."""

import re
from pathlib import Path

import pytest

from msc_service.cli import main

WALKTHROUGH = Path(__file__).parents[2] / "docs" / "walkthrough.md"


def test_the_walkthrough_shows_what_its_steps_give(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    text = WALKTHROUGH.read_text(encoding="utf-8")
    variables = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, variables)
            continue
        command, *shown = block.splitlines()
        assert main(command.split()[2:]) == 0
        printed = capsys.readouterr().out.splitlines()
        assert [line for line in shown if line not in [*printed, "..."]] == []

    for cluster in "01":
        statuses = ("Negative", "Mild", "Moderate", "Severe", "Deceased")
        row = " | ".join(str(variables["counts"][cluster, status]) for status in statuses)
        assert re.search(rf"^\| {cluster}, [a-z ]+ \| {re.escape(row)} \|$", text, re.MULTILINE)
