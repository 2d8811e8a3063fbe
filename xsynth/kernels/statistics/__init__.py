"""Validation statistics. Each is computed alike on the record and on windows of an ensemble."""
