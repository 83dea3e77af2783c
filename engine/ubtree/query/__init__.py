"""From conditions to rows."""
