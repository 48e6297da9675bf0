"""The study file: its schema, its loading and the bundled studies."""
