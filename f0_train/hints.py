"""Parts of the command that a trainer suggests when it is done."""


def rules_flag(rules: str | None) -> str:
    """What makes `f0 race` use the rules of the training."""
    return "" if rules in (None, "paper") else f" --rules {rules}"
