"""Judging a study: which model to use, what limits it, how wrong the full model is, and the words for it."""
