"""Recordings of races, and the pages that replay them."""
