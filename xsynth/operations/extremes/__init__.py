"""Return levels and droughts, and the few realizations that stand for many."""
