"""Races between agents, and what they leave behind."""
