"""Where the segments of one population run: on this machine, or on a Dask cluster."""
