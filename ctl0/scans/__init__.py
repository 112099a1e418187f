"""Line integrals in memory: the public `Scan`, and the `Measurement` that it is inside."""
