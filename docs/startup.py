"""Runs before the code of each page."""

import xarray as xr

# xclim brings in numbagg, which would compile for each page what NumPy does at once.
xr.set_options(use_numbagg=False)
