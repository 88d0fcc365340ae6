"""The autoregressive flows and their input."""
