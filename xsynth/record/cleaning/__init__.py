"""From the steps of a record to clean values for each period."""
