"""Work on the record itself, before a method is fitted to it.

Its constants were chosen on the 90 rivers.
"""
