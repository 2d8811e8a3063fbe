"""Months and weeks become days, and days become hours."""
