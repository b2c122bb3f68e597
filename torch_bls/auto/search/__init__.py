"""Choosing a recipe by trials of a small model: rows in, one recipe out."""
