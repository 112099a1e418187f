"""Faults that show only when the views are held against one another."""
