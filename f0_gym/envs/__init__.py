"""PettingZoo, Gymnasium and vector views of the one simulator."""
