"""Users' own functions and programs inside a model."""
