"""What a user hands over, matched to the series by label and converted to their units."""
