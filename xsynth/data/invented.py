"""An invented weather station, for trying xsynth on more than water."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter


def weather_station(n_years: int = 40, seed: int = 0) -> xr.Dataset:
    """Cloud brings rain, dims the sun, narrows the day's range and saturates the air."""
    time, rng = pd.date_range("1981", f"{1980 + n_years}-12-31"), np.random.default_rng(seed)
    summer = -np.cos(2 * np.pi * (time.day_of_year.to_numpy() + 10) / 365.25)

    def red_noise(memory: float) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(len(time)))

    cloud, mean = red_noise(0.5), 7 + 10 * summer + 3.5 * red_noise(0.8)
    half_range = 0.2 + np.exp(1 - 0.5 * cloud + 0.3 * red_noise(0.2))
    rain = (np.maximum(cloud - 0.3, 0) * rng.gamma(2, 5, len(time))).round(1)
    humidity = np.minimum(88 - 6 * summer + 9 * cloud + 4 * red_noise(0.6), 100)
    columns = {
        "pr": (rain, "mm"),
        "prsn": (rain * np.clip((2 - mean) / 2, 0, 1), "mm"),
        "tasmin": (mean - half_range * rng.uniform(0.5, 1.5, len(time)), "degC"),
        "tas": (mean, "degC"),
        "tasmax": (mean + half_range * rng.uniform(0.5, 1.5, len(time)), "degC"),
        "hurs": (humidity.round(), "%"),
        "rsds": ((200 + 140 * summer) * np.clip(0.7 - 0.3 * cloud, 0.1, 1), "W m-2"),
        "wind_direction": (((350 + 50 * red_noise(0.5)) % 360).round(), "degree"),
    }
    variables = {name: ("time", x, {"units": units}) for name, (x, units) in columns.items()}
    return xr.Dataset(variables, {"time": time}, {"source": "invented by xsynth; not observations"})


def hourly_station(n_years: int = 5, seed: int = 0) -> xr.Dataset:
    """The same climate by the hour. Fronts rain for hours, and summer afternoons bring showers."""
    time = pd.date_range(f"{2021 - n_years}", "2020-12-31T23", freq="h")
    rng, hour = np.random.default_rng(seed), time.hour.to_numpy() + 0.5
    summer = -np.cos(2 * np.pi * (time.day_of_year.to_numpy() + 10) / 365.25)

    def red_noise(hours: float) -> np.ndarray:
        memory = np.exp(-1 / hours)
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(len(time)))

    cloud, afternoon = red_noise(18), np.cos(2 * np.pi * (hour - 15) / 24)
    clear = np.clip(0.7 - 0.3 * cloud, 0.1, 1)
    showers = np.maximum(red_noise(1.5) + 0.4 * cloud + 0.5 * afternoon + 0.6 * summer - 2.6, 0)
    rain = 1.2 * np.maximum(cloud + 0.4 * red_noise(2) - 1.2, 0) ** 1.3 + 5 * showers**2
    sun_height = 0.31 * summer + 0.61 * np.cos(2 * np.pi * (hour - 12) / 24)
    warming = 4.5 * clear * afternoon
    columns = {
        "pr": (rain.round(1), "mm"),
        "tas": (7 + 10 * summer + 3.5 * red_noise(110) + warming, "degC"),
        "hurs": (np.minimum(88 - 6 * summer + 9 * cloud - 3 * warming, 100).round(), "%"),
        "rsds": (1050 * np.maximum(sun_height, 0) * clear, "W m-2"),
        "wind_direction": (((350 + 55 * red_noise(30)) % 360).round(), "degree"),
    }
    variables = {name: ("time", x, {"units": units}) for name, (x, units) in columns.items()}
    return xr.Dataset(variables, {"time": time}, {"source": "invented by xsynth; not observations"})
