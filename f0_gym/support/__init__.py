"""What every part of the package leans on: compiling, checking options, storing files."""
