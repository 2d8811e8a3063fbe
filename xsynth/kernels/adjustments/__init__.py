"""What the stages of generation do to any method's realizations.

Its constants were chosen on the 90 rivers.
"""
