"""Everything compiled, and what it stands on: the cache, vector instructions and generated code."""
