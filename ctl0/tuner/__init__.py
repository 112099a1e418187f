"""Sliders for a reconstruction, in a notebook."""
