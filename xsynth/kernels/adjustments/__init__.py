"""What the stages of generation do to any method's realizations."""
