image: oval.png
resolution: 0.05
origin: [-5.35, -2.3, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
