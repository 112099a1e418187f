"""A and W with their adjoints, and filtered back-projection."""
