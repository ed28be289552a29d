"""A cluster in a line, such as "18 patients: CRP high (41 against 6), from day 5"."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from msc_dbscan._present.text import counted, figures, printable, shorten

if TYPE_CHECKING:
    from msc_dbscan._result import Cluster, Contrast, Mode, Profile

_NAME_WIDTH = 28
_NAMED_SLICES = 3
_IRREGULAR_PLURALS = {"person": "people", "people": "people", "mouse": "mice", "child": "children"}


def describe(group: Cluster, mode: Mode, modes: Sequence[Mode]) -> str:
    """The cluster's size, the slices in which it differs most, and where along the third axis."""
    size = counted(len(group.indices), "slice")
    if len(group.indices) > 1 and (plural := _plural(mode)):
        size = f"{len(group.indices):,} {plural}"
    if not group.profile:
        return size
    first, second = group.profile
    if first.rest is None:
        return f"{size}: the whole axis"
    if not first.n_apart:
        return f"{size}: no single slice of the other axes sets them apart"
    along, lead = modes[first.axis], first.top[0]
    change = _change(first, lead)
    others = [] if along.ordered else first.top[1 : first.n_apart]
    if along.ordered:
        line = f"{change} {_stretch(first, along)}"
    else:
        what = _titles(along, [lead.index]) if group.focus else _alike(first, along)
        line = f"{what} {change}" if _speaks(along) and group.focus else f"{change} in {what}"
        others = [each for each in others if group.focus or _change(first, each) != change]
    line += f" ({_numbers(first, along)})"
    if where := _where(group.focus or second, modes[second.axis], change):
        # Within the leading slice it says when; otherwise it is a second, separate finding.
        line += f", {where}" if group.focus or where.startswith("most") else f", and {where}"
    also: dict[str, list[int]] = {}
    for each in others[:2]:
        also.setdefault(_change(first, each), []).append(each.index)
    further = ", ".join(f"{how} in {_titles(along, indices)}" for how, indices in also.items())
    return f"{size}: {line}" + (f"; also {further}" if further else "")


def slice_title(mode: Mode, index: int) -> str:
    """A name that stands alone: "CRP", "day 5" or "slice 5 of axis 2"."""
    return _titles(mode, [index])


def slice_name(mode: Mode, index: int) -> str:
    """The slice's name or index, without a time of day where the date tells it from the next."""
    if not mode.slice_names:
        return str(index)
    name, near = mode.slice_names[index], mode.slice_names[max(index - 1, 0) : index + 2]
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+", name):
        dates = {each[:10] for each in near}
        return name[:10] if len(dates) == len(near) else name
    return name


def _label(mode: Mode, index: int) -> str:
    return shorten(printable(slice_name(mode, index)), _NAME_WIDTH)


def _speaks(mode: Mode) -> bool:
    """Whether the slices' names are more than bare numbers."""
    return bool(mode.slice_names and re.search(r"[^\d.+-]|\d-", mode.slice_names[0]))


def _plural(mode: Mode) -> str | None:
    """The axis's name as a noun, where it is a plain word."""
    name = mode.name or ""
    if not re.fullmatch(r"[A-Za-z][a-z]{3,20}|day|row", name):
        return None
    regular = re.sub(r"(?<=[^aeiou])y$", "ie", re.sub(r"(x|ch|sh)$", r"\1e", name)) + "s"
    return name if name.endswith("s") else _IRREGULAR_PLURALS.get(name.lower(), regular)


def _on_axis(mode: Mode, labels: str, *, several: bool) -> str:
    if _speaks(mode):
        return labels
    if mode.name:
        noun = (several and _plural(mode)) or shorten(printable(mode.name), _NAME_WIDTH)
        return f"{noun} {labels}"
    return f"slice{'s' * several} {labels} of axis {mode.axis}"


def _titles(mode: Mode, indices: Sequence[int], more: str = "") -> str:
    *texts, last = [*(_label(mode, index) for index in indices), *filter(None, [more])]
    return _on_axis(mode, f"{', '.join(texts)} and {last}" if texts else last, several=bool(texts))


def _change(profile: Profile, contrast: Contrast) -> str:
    if profile.differs_in == "spread":
        return "variable" if contrast.spread > contrast.rest_spread else "steady"
    return "high" if contrast.effect > 0 else "low"


def _numbers(profile: Profile, along: Mode) -> str:
    lead = profile.top[0]
    if profile.differs_in == "spread":
        return "spread {} against {}".format(*figures(lead.spread, lead.rest_spread))
    text = "{} against {}".format(*figures(lead.mean, lead.rest))
    if along.ordered and profile.stretch and profile.stretch[0] < profile.stretch[1]:
        return f"{text} at {_label(along, lead.index)}"
    return text


def _where(profile: Profile, along: Mode, change: str) -> str:
    """Empty where the difference is nowhere in particular along this axis."""
    if not profile.n_apart or _change(profile, profile.top[0]) != change:
        return ""
    if along.ordered:
        return _stretch(profile, along)
    return f"most in {_alike(profile, along)}" if profile.n_apart <= len(along.labels) / 2 else ""


def _stretch(profile: Profile, along: Mode) -> str:
    assert profile.stretch is not None
    first, last = profile.stretch
    from_start, to_end = first == 0, last == len(along.labels) - 1
    if first == last:
        return f"at {slice_title(along, first)}"
    if from_start and to_end:
        plural = _plural(along)
        return f"across all {plural}" if plural else f"all along axis {along.axis}"
    if not along.slice_names:
        return f"in {_on_axis(along, f'{first}-{last}', several=True)}"
    if from_start:
        return f"up to {slice_title(along, last)}"
    return f"from {slice_title(along, first)}" + ("" if to_end else f" to {_label(along, last)}")


def _alike(profile: Profile, along: Mode) -> str:
    """A few of the slices that differ as the strongest does."""
    apart = profile.top[: profile.n_apart]
    alike = [each.index for each in apart if _change(profile, each) == _change(profile, apart[0])]
    named = alike[: _NAMED_SLICES + (profile.n_apart == _NAMED_SLICES + 1)]
    # Beyond `top` the directions are not kept, so the rest are counted only if none disagrees.
    if len(alike) == len(apart) and profile.n_apart > len(named):
        return _titles(along, named, f"{profile.n_apart - len(named):,} more")
    return _titles(along, named, "others" * (len(alike) > len(named)))
