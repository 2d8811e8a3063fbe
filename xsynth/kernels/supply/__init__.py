"""Reservoirs, and runs of steps that lack water."""
