"""What cannot happen: floors, ceilings, order and sums."""
