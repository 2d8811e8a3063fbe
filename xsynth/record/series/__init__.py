"""Which series a dataset holds, and where each one lies."""
