"""The error of a real car."""


class CarError(OSError):
    """A real car cannot be reached or driven. The message names the cause and the remedy."""
