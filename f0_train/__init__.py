"""What makes drivers and figures."""
