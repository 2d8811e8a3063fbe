"""Days to hours, by the method of fragments.

Its constants were chosen on the hourly records.
"""
