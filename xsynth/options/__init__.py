"""Every keyword, declared once: signatures, docstrings, checks and flags all come from here."""
