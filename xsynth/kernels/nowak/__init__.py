"""Daily disaggregation after Nowak, Prairie, Rajagopalan and Lall (2010)."""
