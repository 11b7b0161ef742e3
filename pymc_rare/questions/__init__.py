"""Entry points beside ``sample_rare``: fragility, the spread of a probability, and curves."""
