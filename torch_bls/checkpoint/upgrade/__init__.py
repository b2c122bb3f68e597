"""Turning what earlier releases saved into today's layout, record and tensors."""
