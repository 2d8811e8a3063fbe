"""Labelled observations in, a plain (year, period, series) array out."""
