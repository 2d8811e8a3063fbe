"""How values go together: between series and periods, and from year to year.

Its constants were chosen on the 90 rivers.
"""
