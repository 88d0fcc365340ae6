"""Tracks drawn from a plan or from a seed."""
