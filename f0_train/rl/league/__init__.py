"""Training against a mix of opponents: the policy itself, its past, and other drivers."""
