"""Time MELODIST on a table of hours. It runs in an environment of its own, without xsynth."""

import sys
import time
import warnings

import melodist
import pandas as pd

warnings.simplefilter("ignore")
hours = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).asfreq("h")
station = melodist.Station(lon=8.86, lat=51.0, timezone=1)
station.data_daily = melodist.util.daily_from_hourly(hours.interpolate(limit_direction="both"))
station.statistics = melodist.StationStatistics(hours, lon=8.86, lat=51.0, timezone=1)
station.statistics.calc_wind_stats()
station.statistics.calc_humidity_stats()
station.statistics.calc_temperature_stats()
station.statistics.calc_precipitation_stats()

start = time.perf_counter()
station.disaggregate_temperature(method="sine_min_max", min_max_time="sun_loc")
station.disaggregate_humidity(method="dewpoint_regression")
station.disaggregate_wind(method="cosine")
station.disaggregate_radiation(method="pot_rad")
station.disaggregate_precipitation(method="cascade")
print(time.perf_counter() - start)
station.data_disagg[list(hours)].to_csv(sys.argv[2])
