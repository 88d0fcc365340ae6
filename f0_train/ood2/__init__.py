"""Train the network of the `ood2` driver."""
