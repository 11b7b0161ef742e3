"""Rewrite a model's random graph as a deterministic one in standard normals."""
