"""Wording shared by the plots and the command line."""

from collections.abc import Sequence
from itertools import groupby


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in text
    )


def shorten(text: str, width: int) -> str:
    """`text` cut to `width` in the middle, since similar names mostly differ at their ends."""
    if len(text) <= width:
        return text
    tail = (width - 1) // 2
    return f"{text[: width - 1 - tail]}…{text[-tail:]}"


def counted(number: int, noun: str) -> str:
    """For example "1 cluster", "1,200 slices" or "no triclusters"."""
    return f"{number:,} {noun}" if number == 1 else f"{f'{number:,}' if number else 'no'} {noun}s"


def index_runs(indices: Sequence[int]) -> list[tuple[str, int]]:
    """Ascending indices as runs, each with its length: [("0-5", 6), ("9", 1)]."""
    runs = []
    for _, pairs in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        run = [index for _, index in pairs]
        if len(run) > 2:
            runs.append((f"{run[0]}-{run[-1]}", len(run)))
        else:
            runs.extend((str(index), 1) for index in run)
    return runs
