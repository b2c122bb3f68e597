"""Summaries that users hold: making them, their algebra, their file, and fitting from one."""
