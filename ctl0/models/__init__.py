"""Objectives for CT, their starts, and the choice of their weights."""
