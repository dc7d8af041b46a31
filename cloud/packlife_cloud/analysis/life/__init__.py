"""How fast the pack fades, and when it will reach each break point."""
