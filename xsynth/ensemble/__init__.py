"""The one way in and out of a lazy ensemble: blocks, labels and provenance."""
