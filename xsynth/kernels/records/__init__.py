"""Work on the record itself, before a method is fitted to it."""
