"""The bootstrap of Kirsch, Characklis and Zeff (2013).

Its constants were chosen on the basin case and arid.nc.
"""
