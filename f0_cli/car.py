"""`f0 car`: the hardware's commands, and the one that needs the drivers."""

from f0_agents.car.cli import drive_command
from f0_gym.hardware.cli import app

app.command("drive")(drive_command)
