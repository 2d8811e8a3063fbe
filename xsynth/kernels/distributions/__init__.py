"""The distribution of each period and series: fitted, calibrated, looked up and changed."""
