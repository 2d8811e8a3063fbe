"""What makes one day like another: its level, the days beside it, and its two midnights."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled

# This many principal components across the sites are compared for each variable. More tell where a
# storm fell, and slow the search.
_N_PATTERNS = 3


class Profile(IntEnum):
    """How a series takes a donor day's hours."""

    STORMS = 0  # scaled, and wet in the same hours
    FLOODS = 1  # scaled, and joined at midnight
    SUN = 2  # scaled, and under the clear sky
    SMOOTH = 3  # shifted, and joined at midnight
    TURNING = 4  # the same, round the compass


class Role(IntEnum):
    TODAY = 0
    BEFORE = 1
    AFTER = 2
    RANGE = 3  # between the day's lowest and highest or, for rain, its driest and wettest gauge
    LEAN = 4  # of its mean from the middle of that range
    DAWN = 5  # the midnight with which it begins, as its neighbour's donor has that
    DUSK = 6  # and the one with which it ends


N_OWN_ROLES = int(Role.DAWN)  # These are known before any donor is chosen.
# The weights are by profile and role. Weight on the day itself keeps its amounts, and weight on the
# rest keeps it continuous with its neighbours.
_WEIGHTS = np.array(
    [
        # today before after range lean  dawn  dusk
        [6.0, 1.0, 1.0, 1.0, 0, 2.0, 2.0],
        [1.0, 1.0, 1.0, 0, 0, 0.5, 0.5],
        [1.0, 0.0, 0.0, 0, 0, 0.0, 0.0],
        [0.4, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0],
        [0.0, 0.5, 0.5, 0, 0, 0.5, 0.5],
    ]
)


class Scales(NamedTuple):
    """By series: what turns a mean into a level, whose usual change in a day is 1."""

    shapes: Array
    families: Array
    knee: Floats  # of water: its mean, or a small share of that if it has floods
    turn: Floats
    unit: Floats

    @classmethod
    def of(cls, means: Floats, shapes: Array, families: Array, turn: Floats) -> "Scales":
        """`means` are (day, series), with NaN in gaps."""
        size = _known_mean(abs(means))
        knee = np.where(size > 0, size, 1) * np.where(shapes == Profile.FLOODS, 0.02, 1)
        plain = cls(shapes, families, knee, turn, np.ones(len(shapes)))
        levels = plain.levels(means)
        unit = np.sqrt(_known_mean(plain.change(levels[:-1], levels[1:]) ** 2))
        return plain._replace(unit=np.where(unit > 0, unit, 1))

    def levels(self, values: Floats) -> Floats:
        scaled = np.array(values, np.float64)
        storms, floods = self.shapes == Profile.STORMS, self.shapes == Profile.FLOODS
        scaled[..., storms] = np.sqrt(scaled[..., storms].clip(0) / self.knee[storms])
        scaled[..., floods] = np.arcsinh(scaled[..., floods] / self.knee[floods])
        return scaled / self.unit

    def change(self, start: Floats, end: Floats) -> Floats:
        """Between levels. A direction goes the short way round."""
        difference, turning = end - start, self.turn > 0
        turn = (self.turn / self.unit)[turning]
        difference[..., turning] = (difference[..., turning] + turn / 2) % turn - turn / 2
        return difference


def own_roles(scales: Scales, means: Floats, low: Floats, high: Floats) -> list[Floats]:
    """From TODAY to LEAN. All are (..., day, series), and `low` and `high` may be NaN."""
    today, stormy = scales.levels(means), scales.shapes == Profile.STORMS
    padded = np.concatenate([today[..., :1, :], today, today[..., -1:, :]], axis=-2)
    beside = (padded[..., :-2, :], padded[..., 2:, :])
    changes = [np.nan_to_num(scales.change(today, other)) + today * stormy for other in beside]
    spread, lean = (np.nan_to_num(x / scales.unit) for x in (high - low, means - (low + high) / 2))
    for family in np.unique(scales.families[stormy]):
        # Showers soak one gauge and miss the next, and they are far shorter than a front's rain.
        members = scales.families == family
        spread[..., members] = np.ptp(today[..., members], axis=-1, keepdims=True)
    return [today, *changes, spread, lean]


class Projection(NamedTuple):
    """By feature: a weighted sum over the series of one variable, in one role."""

    roles: Array
    families: Array
    loadings: Floats  # (feature, series)

    @classmethod
    def of(cls, roles: list[Floats], shapes: Array, families: Array) -> "Projection":
        """`roles` are the (day, series) values of the donors. Features come in order of role."""
        features = []
        for role, values in enumerate(roles):
            for family in np.unique(families):
                members = np.flatnonzero(families == family)
                weight = _WEIGHTS[shapes[members[0]], role] / len(members)
                if not weight or not values[:, members].any():
                    continue
                for pattern in _leading_patterns(values[:, members], role == Role.TODAY):
                    loadings = np.zeros(len(families))
                    loadings[members] = np.sqrt(weight) * pattern
                    features.append((role, family, loadings))
        features = features or [(0, 0, np.zeros(len(families)))]
        return cls(*map(np.array, zip(*features, strict=True)))

    def apply(self, roles: list[Floats]) -> Array:
        """(..., day, feature), for as many features as there are `roles` for."""
        count = int((self.roles < len(roles)).sum())
        values = np.stack(roles, axis=-2)
        out = np.zeros((*values.shape[:-2], count), np.float32)
        _project(values.reshape(-1, *values.shape[-2:]), self, out.reshape(-1, count))
        return out


def _leading_patterns(values: Floats, in_detail: bool) -> Floats:
    """(pattern, series): the principal components across sites."""
    centred = values - values.mean(axis=0)
    vectors = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    vectors = vectors[: _N_PATTERNS if in_detail else 1]
    # The two midnights are compared with each other, so their signs must agree.
    return (vectors * np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)).round(9)


def _known_mean(values: Floats) -> Floats:
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


@compiled
def _project(values: Floats, projection: Projection, out: Array) -> None:
    """In plain loops, since BLAS would give other last digits for other chunks."""
    for day in range(len(out)):
        for f in range(out.shape[1]):
            row, loadings, total = values[day, projection.roles[f]], projection.loadings[f], 0.0
            for s in range(len(row)):
                total += row[s] * loadings[s]
            out[day, f] = total
