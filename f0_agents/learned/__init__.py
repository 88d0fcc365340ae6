"""Drivers that were trained with torch, and race without it."""
