"""A secure sum of vectors modulo 2⁶⁴. It knows nothing of models."""
