"""Tools for PyTensor graphs: queries, substitution, our own Ops and digests."""
