"""An invented weather station, for trying xsynth on more than water."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter


def weather_station(n_years: int = 40, seed: int = 0) -> xr.Dataset:
    """Cloud brings rain, dims the sun, narrows the day's range and saturates the air."""
    time, rng = pd.date_range("1981", f"{1980 + n_years}-12-31"), np.random.default_rng(seed)
    summer = -np.cos(2 * np.pi * (time.day_of_year.to_numpy() + 10) / 365.25)

    def swings(memory: float) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(len(time)))

    cloud, mean = swings(0.5), 7 + 10 * summer + 3.5 * swings(0.8)
    half_range = 0.2 + np.exp(1 - 0.5 * cloud + 0.3 * swings(0.2))
    rain = (np.maximum(cloud - 0.3, 0) * rng.gamma(2, 5, len(time))).round(1)
    humidity = np.minimum(88 - 6 * summer + 9 * cloud + 4 * swings(0.6), 100)
    columns = {
        "pr": (rain, "mm"),
        "prsn": (rain * np.clip((2 - mean) / 2, 0, 1), "mm"),
        "tasmin": (mean - half_range * rng.uniform(0.5, 1.5, len(time)), "degC"),
        "tas": (mean, "degC"),
        "tasmax": (mean + half_range * rng.uniform(0.5, 1.5, len(time)), "degC"),
        "hurs": (humidity.round(), "%"),
        "rsds": ((200 + 140 * summer) * np.clip(0.7 - 0.3 * cloud, 0.1, 1), "W m-2"),
        "wind_direction": (((350 + 50 * swings(0.5)) % 360).round(), "degree"),
    }
    variables = {name: ("time", x, {"units": units}) for name, (x, units) in columns.items()}
    return xr.Dataset(variables, {"time": time}, {"source": "invented by xsynth; not observations"})
