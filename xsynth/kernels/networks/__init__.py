"""Gauges along rivers: their totals, the gains between them, and making the two agree.

Its constants were chosen on the four networks.
"""
