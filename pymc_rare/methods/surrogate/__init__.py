"""Active learning of a surrogate, for black boxes whose calls are few."""
