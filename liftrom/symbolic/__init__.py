"""Users' expressions: parsed from an allow-list, printed and evaluated."""
