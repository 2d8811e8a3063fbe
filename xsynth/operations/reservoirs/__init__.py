"""Storage, reliability and yield, and the demands that they meet."""
