"""Readers of the user's files: tables, arrays and folders of images."""
