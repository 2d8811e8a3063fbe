"""An ensemble in, files out."""
