"""Daily disaggregation after Nowak, Prairie, Rajagopalan and Lall (2010).

Its constants were chosen on weather.nc and arid.nc.
"""
