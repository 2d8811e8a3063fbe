import sys

# xclim brings in numbagg. xarray and dask would compile its medians and quantiles in each process.
sys.modules["numbagg"] = None
