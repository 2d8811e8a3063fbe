"""Array blocks in, a lazy labelled ensemble out; and what is done to ensembles."""
