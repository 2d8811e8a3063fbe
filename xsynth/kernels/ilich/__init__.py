"""The three steps of Marković et al. (2019).

Its constants were chosen on the 90 rivers and the basin case.
"""
