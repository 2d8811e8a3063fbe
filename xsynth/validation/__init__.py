"""Comparing an ensemble with the record."""
