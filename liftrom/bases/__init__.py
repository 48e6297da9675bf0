"""Blockwise randomized SVD, the snapshot matrices it works on, and DEIM."""
