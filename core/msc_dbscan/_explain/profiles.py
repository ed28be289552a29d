"""What sets a cluster apart: its cells against the other cells of the same slices."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.tensor import Floats, Indices, other_axes
from msc_dbscan._explain.moments import Moments, Tables
from msc_dbscan._result import Contrast, Profile

_TOP = 8
_LARGEST_EFFECT = 100.0
# Standard errors that a difference must have, beyond what the luckiest of m slices gets by chance.
_MARGIN = 1.0
# In units of the pooled spread: one of the two is about 1.5 times the other.
_LEAST_SPREAD_CHANGE = 0.4
# Spreads below this share of the mean are the rounding of the sums of squares.
_ROUNDING = 1e-7
# A slice that is mostly missing speaks for a few members, not for the cluster.
_LEAST_OBSERVED = 0.25
# A stretch goes on while the scores are, on the whole, over this share of the peak's.
_STRETCH_LEVEL = 0.4
_FOCUS_MEMBERS = 512
_FEW_APART = 3


def profiles_of(tables: Tables, axis: int, group: int, points: int) -> list[Profile]:
    """The group along each of the other axes, the more telling first."""
    profiles = []
    for other in other_axes(axis):
        sides = tables.inside(axis, other, group), tables.outside(axis, other, group)
        profiles.append(_profile(other, *sides, points, tables.smooth[other]))
    return sorted(profiles, key=lambda profile: -_telling(profile))


def _telling(profile: Profile) -> float:
    if not profile.n_apart:
        return 0.0
    lead = profile.top[0]
    if profile.differs_in == "mean":
        return abs(lead.effect)
    return abs(lead.spread - lead.rest_spread) / max(lead.spread, lead.rest_spread)


def _profile(axis: int, inside: Moments, outside: Moments, points: int, one_scale: bool) -> Profile:
    has_rest = bool(outside.count.any())
    at = np.flatnonzero((inside.count > 0) & ((outside.count > 0) | (not has_rest)))
    mean, rest, spread, rest_spread = (
        each[at] for each in (inside.mean, outside.mean, inside.spread, outside.spread)
    )
    floor = _ROUNDING * (np.abs(mean) + np.abs(rest)) + 1e-300
    pooled = np.maximum(np.hypot(spread, rest_spread) / sqrt(2), floor)
    # On one scale, a slice in which little happens must not lead for its small spread alone.
    divisor = np.sqrt(np.square(pooled).mean()) + floor if one_scale and len(at) else pooled
    effects = np.clip((mean - rest) / divisor, -_LARGEST_EFFECT, _LARGEST_EFFECT) * has_rest
    # The larger spread stands for both, since that of a few cells may be small by chance.
    error = np.maximum(np.maximum(spread, rest_spread), floor) * np.sqrt(
        1 / inside.count[at] + 1 / np.maximum(outside.count[at], 1)
    )
    least = (sqrt(2 * log(len(at) + 1)) + _MARGIN) * error
    scores, clear = effects, has_rest & (np.abs(mean - rest) > least)
    changes = (spread - rest_spread) / pooled
    changed = (np.abs(changes) > _LEAST_SPREAD_CHANGE) & (np.abs(spread - rest_spread) > least)
    # Where the level moves with the spread, as in counts and intensities, the level tells.
    if (mean >= 0).all() and (rest >= 0).all():
        changed &= rest_spread < rest
    changed &= np.abs(mean - rest) < np.abs(spread - rest_spread) / 2
    by_spread = changed.sum() > 2 * clear.sum()
    if by_spread:
        scores, clear = changes, changed
    for counts in (inside.count[at], outside.count[at]):
        clear &= counts >= _LEAST_OBSERVED * counts.max(initial=0)

    # Rounded, so that the order of a sum does not decide between equals.
    ranking = np.lexsort((-np.abs(scores).round(9), ~clear))
    apart = clear & (np.abs(scores) >= np.abs(scores[ranking[:1]]).sum() / 2)
    shown = np.arange(len(at))
    if len(at) > points:
        shown = np.union1d(ranking[: points // 2], evenly(shown, points // 2))
    unit, top = inside.unit, ranking[: _TOP * has_rest]
    measures = unit * np.array([mean, rest, spread, rest_spread]).T[top]
    return Profile(
        axis=axis,
        indices=at[shown],
        mean=_shortened(unit * mean[shown]),
        rest=_shortened(unit * rest[shown]) if has_rest else None,
        differs_in="spread" if by_spread else "mean",
        top=[
            Contrast(index=index, mean=a, rest=b, spread=c, rest_spread=d, effect=effect)
            for index, (a, b, c, d), effect in zip(
                at[top].tolist(), measures.tolist(), effects[top].tolist(), strict=True
            )
        ],
        n_apart=int(apart.sum()),
        stretch=_stretch(at, scores, int(ranking[0])) if apart.any() else None,
    )


def _shortened(values: Floats) -> Floats:
    """To about eight digits, which halves the JSON."""
    scale = 10.0 ** np.clip(7 - np.floor(np.log10(np.abs(values) + 1e-300)), 0, 22)
    return np.where(scale < 1e22, np.rint(values * scale) / scale, values)


def _stretch(at: Indices, scores: Floats, peak: int) -> tuple[int, int]:
    excess = scores / scores[peak] - _STRETCH_LEVEL
    before, after = np.argmax(np.cumsum(excess[peak::-1])), np.argmax(np.cumsum(excess[peak:]))
    return int(at[peak - before]), int(at[peak + after])


@dataclass(frozen=True)
class Focus:
    """The cells of one slice that a cluster is compared in, along the remaining axis."""

    axis: int
    along: int
    selection: list[Indices]
    is_member: NDArray[np.bool_]

    @classmethod
    def wanted(
        cls, tables: Tables, axis: int, members: Indices, profiles: list[Profile]
    ) -> "Focus | None":
        """None where the mean over all of the first profile's axis tells as much."""
        first, second = profiles
        if not first.n_apart or (first.n_apart > _FEW_APART and not tables.mixed[first.axis]):
            return None
        rest = np.delete(np.arange(len(tables.slices(axis).count)), members)
        rows = np.union1d(evenly(members, _FOCUS_MEMBERS), evenly(rest, _FOCUS_MEMBERS))
        lead = np.array([first.top[0].index])
        by_axis = {axis: rows, first.axis: lead, second.axis: second.indices}
        return cls(axis, second.axis, [by_axis[a] for a in range(3)], np.isin(rows, members))

    def profile(self, cells: Floats, tables: Tables) -> Profile:
        plane = np.moveaxis(cells, (self.axis, self.along), (0, 1))[:, :, 0] / tables.unit
        known = ~np.isnan(plane)
        plane = np.where(known, plane, 0.0)
        inside, outside = (
            Moments.of(weights @ known, weights @ plane, weights @ plane**2, tables.unit)
            for weights in (1.0 * self.is_member, 1.0 * ~self.is_member)
        )
        one_scale = tables.smooth[self.along] or not tables.mixed[self.along]
        profile = _profile(self.along, inside, outside, plane.shape[1], one_scale)
        at = self.selection[self.along]
        changes = {
            "within": int(self.selection[3 - self.axis - self.along][0]),
            "indices": at[profile.indices],
            "top": [each.model_copy(update={"index": int(at[each.index])}) for each in profile.top],
            "stretch": profile.stretch and tuple(at[list(profile.stretch)].tolist()),
        }
        return profile.model_copy(update=changes)


def evenly(indices: Indices, most: int) -> Indices:
    """At most `most` of the indices, evenly spaced from the first to the last."""
    if len(indices) <= most:
        return indices
    return indices[np.linspace(0, len(indices) - 1, most).round().astype(np.intp)]
