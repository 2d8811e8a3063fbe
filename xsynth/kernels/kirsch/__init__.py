"""The bootstrap of Kirsch, Characklis and Zeff (2013)."""
