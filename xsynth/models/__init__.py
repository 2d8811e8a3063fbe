"""Fitted generators: fit, generate, save and open."""
