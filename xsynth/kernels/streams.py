"""Random numbers that are a pure function of (seed, purpose, realization, position).

Building a NumPy Generator for a realization costs more than generating it, and holds the GIL.
Here SeedSequence makes one key, and each draw is a hash of that key and two counters.
"""

import math

import numpy as np

from xsynth.kernels.runtime import Array, inlined

# Purposes, so that one seed can serve them all.
BOOTSTRAP, POOL, DAILY, UNCERTAINTY, TIES, YEARS, STORMS, HOURLY = range(8)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def stream_key(seed: int, purpose: int) -> Array:
    return np.random.SeedSequence(seed, spawn_key=(purpose,)).generate_state(2, np.uint64)


def pool_generator(seed: int, pool: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(POOL, pool)))


@inlined()
def _mix(word: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined()
def open_stream(key: Array, realization: int) -> tuple[np.uint64, np.uint64]:
    step = np.uint64(realization) * _GOLDEN
    return _mix(key[0] + step), _mix(key[1] + step)


@inlined()
def uniform(stream: tuple[np.uint64, np.uint64], position: int) -> float:
    """The number in [0, 1) at `position` of a stream."""
    word = _mix(_mix(stream[0] + np.uint64(position) * _GOLDEN) ^ stream[1])
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@inlined()
def normal(stream: tuple[np.uint64, np.uint64], position: int) -> float:
    """The standard normal number at `position` of a stream (Box and Muller)."""
    radius = math.sqrt(-2 * math.log1p(-uniform(stream, 2 * position)))
    return radius * math.cos(2 * math.pi * uniform(stream, 2 * position + 1))
