"""The zarr layout, checked reads and queries."""
