"""An ensemble in, another ensemble or an answer out."""
