"""Load a ROS map and lap it.

Usage: own_map.py [MAP.yaml]; with no map it draws a rough one first.
"""

import sys
from pathlib import Path

from PIL import Image, ImageDraw

import f0_agents
import f0_gym

if len(sys.argv) > 1:
    path = Path(sys.argv[1])
else:
    # as a mapper saves it: grey is unknown, white free and black a wall
    image = Image.new("L", (400, 260), 205)
    ImageDraw.Draw(image).rounded_rectangle((20, 20, 380, 240), 50, fill=254, outline=0, width=2)
    ImageDraw.Draw(image).polygon(
        [(80, 80), (320, 80), (320, 180), (200, 130), (80, 180)], fill=205, outline=0
    )
    image.save("garage.pgm")
    path = Path("garage.yaml")
    path.write_text("image: garage.pgm\nresolution: 0.05\norigin: [-10.0, -2.5, 0.0]\n")

track = f0_gym.load_track(path)
line = f0_gym.plan_raceline(track)
print(
    f"{track.name}: a loop of {track.length:.1f} m, "
    f"and a planned flying lap of {line.lap_time:.2f} s"
)
print(
    "Driven:",
    [round(lap, 2) for lap in f0_agents.race(["pure-pursuit"], track=track).cars[0].lap_times],
)
