"""Another climate: ``rescale``, and the change factors that it takes."""
