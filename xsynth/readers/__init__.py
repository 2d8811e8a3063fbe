"""Files in, a labelled record out."""
