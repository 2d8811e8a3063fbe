"""Calendars, the dates that come in, and the time axis that they make."""
