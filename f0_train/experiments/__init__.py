"""The paper's experiments, behind `f0 experiment`. docs/experiments.md describes them."""
