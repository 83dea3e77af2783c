"""Looking inside a file, sound or damaged: reports as plain data, and their display."""
