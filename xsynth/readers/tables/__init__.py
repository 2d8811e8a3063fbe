"""Text tables as agencies and spreadsheets write them."""
