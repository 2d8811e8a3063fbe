"""The numerical methods, on plain arrays. Nothing here imports xarray or dask."""
