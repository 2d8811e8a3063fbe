"""What a variable is: its kind, its units, and the evidence for them."""
