"""Sunlight, and whatever else is nothing at night and has a ceiling by day."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from xsynth.kernels.runtime import Array, Floats, inlined

# The brightest of this many days on either side stands for the clear sky. More find a clear day in
# a short record, and overrate the sun while the days grow or shrink.
_REACH = 15
_DARK = 0.002  # of the year's brightest hour. Less is a sensor's offset.
_NIGHT = 0.05  # of the mean. A series has a night if some hour of the day averages less.
# What passes the clear sky is handed on for at most this many rounds, and then spread evenly.
_ROUNDS = 8


def has_nights(hours: Array) -> bool:
    """Of one series' (day, hour) values."""
    known = ~np.isnan(hours)
    by_hour = np.nansum(hours, axis=0) / np.maximum(known.sum(axis=0), 1)
    return bool(abs(by_hour.min()) < _NIGHT * by_hour.mean())


def clear_skies(hours: Array, dates: Array, n_dates: int, sunlit: Array) -> Array:
    """(series, date, hour): the brightest of the season, and 0 at night."""
    skies = np.zeros((len(hours), n_dates if sunlit.any() else 0, 24), np.float32)
    for s in np.flatnonzero(sunlit):
        by_date = np.full((n_dates, 24), -1.0)
        np.fmax.at(by_date, dates, hours[s])
        earlier, later = (
            maximum_filter1d(by_date, _REACH + 1, axis=0, mode="wrap", origin=origin)
            for origin in (_REACH // 2, -(_REACH // 2) - 1)
        )
        # An hour is lit only if it is on both sides of the date, so the sun never rises early.
        dark = _DARK * by_date.max()
        lit = ((earlier > dark) | (earlier < 0)) & ((later > dark) | (later < 0))
        brightest = np.maximum(earlier, later)
        widely = maximum_filter1d(by_date, 8 * _REACH + 1, axis=0, mode="wrap")
        skies[s] = np.where(brightest < 0, widely, brightest * lit).clip(0)
    return skies


@inlined()
def fill(donor: Array, sky: Array, mean: float, out: Floats) -> None:
    """Scale the donor's hours. What passes the clear sky goes to the hours that have room."""
    wanted, room = 24 * mean, 0.0
    for h in range(24):
        out[h] = donor[h] if sky[h] > 0 else 0.0
        room += sky[h]
    if wanted >= room or wanted <= 0:
        # The day is as clear as any, or else it has no sun at all.
        for h in range(24):
            out[h] = sky[h] * (wanted / room) if room > 0 else mean
        return
    for _ in range(_ROUNDS):
        free = full = 0.0
        for h in range(24):
            full += sky[h] if out[h] == sky[h] else 0.0
            free += 0.0 if out[h] == sky[h] else out[h]
        factor, passed = (wanted - full) / free, False
        if not 0 < factor < np.inf:
            break
        for h in range(24):
            if out[h] != sky[h]:
                passed |= out[h] * factor > sky[h]
                out[h] = min(out[h] * factor, sky[h])
        if not passed:
            return
    total = out[:24].sum()
    for h in range(24):
        if total < wanted:
            out[h] += (sky[h] - out[h]) * (wanted - total) / (room - total)
        else:
            out[h] *= wanted / total
