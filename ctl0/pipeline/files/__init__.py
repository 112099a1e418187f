"""From a scan file to an output file, in slabs of rows, on one machine or a Dask cluster."""
