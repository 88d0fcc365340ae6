// Speed and gap, along time or along the track.
const PLOT = { left: 44, right: 8, top: 17, bottom: 15 }; // margins in pixels
const leader = race.cars[race.leader];
const plots = [
  { canvas: $("speed-plot"), series: "speed", title: "Speed (m/s)", least: 1 },
  race.cars.length > 1
    ? { canvas: $("gap-plot"), series: "gap", title: `Gap behind ${leader.name} (s)`, least: 0.2 }
    : { canvas: $("gap-plot"), series: "steering", title: "Steering (rad, left is up)", least: 0.1 },
];
for (const plot of plots) {
  const values = race.cars.flatMap((car) => [...car.series[plot.series]]).filter(Number.isFinite);
  plot.low = Math.min(0, ...values);
  plot.high = Math.max(plot.low + plot.least, ...values);
}
const furthest = Math.max(1, ...race.cars.map((car) => Math.max(...car.series.progress)));
const plotExtent = () => ($("axis").value === "time" ? duration : furthest);

function drawPlot({ canvas, series, title, low, high }) {
  const { pen, width, height } = surface(canvas), axis = $("axis").value, extent = plotExtent();
  const right = width - PLOT.right, bottom = height - PLOT.bottom;
  if (right <= PLOT.left) return;
  const toX = (value) => PLOT.left + clamp(value / extent, 0, 1) * (right - PLOT.left);
  const toY = (value) => bottom - (value - low) / (high - low) * (bottom - PLOT.top);
  const rise = roundStep((high - low) * 14 / (bottom - PLOT.top)), run = roundStep(extent * 70 / (right - PLOT.left));
  for (let value = Math.ceil(low / rise) * rise; value <= high; value += rise) {
    stroke(pen, polyline([PLOT.left, toY(value), right, toY(value)]), "#2b3341", 1);
    write(pen, +value.toFixed(2), PLOT.left - 7, toY(value), "right");
  }
  for (let value = 0; toX(value) < right - 14; value += run) {
    write(pen, `${+value.toFixed(3)} ${axis === "time" ? "s" : "m"}`, toX(value), height - 6, "center");
  }
  write(pen, title, PLOT.left, 7, "left", "#e9edf3");
  for (const car of race.cars) {
    const line = new Path2D(), along = car.series[axis];
    car.series[series].forEach((value, row) => line.lineTo(toX(along[row]), toY(value)));
    stroke(pen, line, car.colour, 1.6);
  }
  const cursor = toX(axis === "time" ? view.time : sample(guide(), axis, view.time));
  stroke(pen, polyline([cursor, PLOT.top - 2, cursor, bottom]), "#e9edf3", 1, 0.6);
  for (const car of race.cars) {
    pen.fillStyle = car.colour;
    pen.beginPath();
    pen.arc(toX(sample(car, axis, view.time)), toY(sample(car, series, view.time)), 3.5, 0, 2 * Math.PI);
    pen.fill();
  }
}

function timeUnder(pointer, canvas) {
  const value = (pointer.offsetX - PLOT.left) / (canvas.clientWidth - PLOT.left - PLOT.right) * plotExtent();
  if ($("axis").value === "time") return value;
  const { time, progress } = guide().series;
  return time.at(progress.findIndex((metres) => metres >= value));
}
