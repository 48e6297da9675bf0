"""From a potential to auxiliary variables that make its energy quadratic."""
