"""Where the rotation axis lands on the detector."""
