"""Units of work: read the store, call the library, write the store."""
