"""From a path to a scan: look at a few rows, fix every correction, then read any rows."""
