"""Runs before the code of each page."""

import sys

# xclim brings in numbagg. xarray and dask would compile its medians and quantiles for each page.
sys.modules["numbagg"] = None
