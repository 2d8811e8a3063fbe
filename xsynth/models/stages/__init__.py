"""What happens between a method and its ensemble. A stage takes a sampler and returns another."""
