"""Where the rays run and where the voxels lie: immutable values, with no computing on data."""
