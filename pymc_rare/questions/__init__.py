"""Entry points beside ``sample_rare``: several events, return levels, fragility, spread, and curves."""
