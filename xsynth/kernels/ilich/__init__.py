"""The three steps of Marković et al. (2019)."""
