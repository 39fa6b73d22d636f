"""Results to files and to the terminal. Nothing here communicates: rank 0 does the writing."""
