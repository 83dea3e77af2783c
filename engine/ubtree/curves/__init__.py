"""From values to keys, and from keys to addresses on a curve."""
