"""How values go together: between series and periods, and from year to year."""
