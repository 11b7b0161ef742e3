"""How a method's work is cut into stages, planned in rounds and kept within its budget."""
