"""The distribution of each period and series: fitted, calibrated, looked up and changed.

Its constants were chosen on the 90 rivers and arid.nc.
"""
