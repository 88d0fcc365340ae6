"""What every part of the package uses: checking options, and reading and storing files."""
