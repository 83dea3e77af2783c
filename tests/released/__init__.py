"""What a release has promised: its public surface, and files that it wrote."""
