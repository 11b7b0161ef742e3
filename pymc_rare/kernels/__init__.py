"""Markov moves on a whole population that keep its law given ``score <= threshold``."""
