"""Days to hours, by the method of fragments."""
