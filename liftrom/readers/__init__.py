"""Users' matrix, snapshot and table files."""
