// The race as replay/page.py packed it, and what every part of the page needs to read it.
const $ = (id) => document.getElementById(id);
const race = JSON.parse($("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
const floats = (text) => new Float32Array(bytes(text));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

for (const car of race.cars) {
  for (const name in car.series) car.series[name] = floats(car.series[name]);
  car.end = car.series.time.at(-1);
  car.overlayTimes = car.overlays.map(([time]) => time);
  car.drawn = new Map();
  car.scanTimes = floats(car.scanTimes);
  car.scans = new Uint8Array(bytes(car.scans));
}
const duration = Math.max(0.01, ...race.cars.map((car) => car.end));
const view = { time: 0, playing: false, followed: -1, zoom: 1, hidden: new Set() };
// The car whose scan shows, and whose place the cursor marks in a plot by distance.
const guide = () => race.cars[view.followed] ?? race.cars[race.leader];

// The last index whose value is at most `value`, or -1.
function lastAtMost(sorted, value) {
  let low = -1, high = sorted.length;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= value) low = middle; else high = middle;
  }
  return low;
}

function sample(car, name, time) {
  const times = car.series.time, values = car.series[name], row = Math.max(lastAtMost(times, time), 0);
  if (row + 1 >= times.length || time <= times[row]) return values[row];
  return values[row] + (values[row + 1] - values[row]) * (time - times[row]) / (times[row + 1] - times[row]);
}

function overlayAt(car, time) {
  const [, paths, bars] = car.overlays[Math.max(lastAtMost(car.overlayTimes, time), 0)] ?? [0, {}, {}];
  return { paths, bars };
}

function shapeOf(car, index) {
  if (!car.drawn.has(index)) {
    const [count, unit, packedStarts, packedSteps] = car.shapes[index];
    const starts = floats(packedStarts), steps = new Int8Array(bytes(packedSteps)), path = new Path2D();
    for (let line = 0, at = 0; line < count; line++) {
      let x = starts[2 * line % starts.length], y = starts[(2 * line + 1) % starts.length];
      path.moveTo(x, y);
      for (; at < (line + 1) * steps.length / count; at += 2) path.lineTo(x += steps[at] * unit, y += steps[at + 1] * unit);
    }
    car.drawn.set(index, { path, count });
  }
  return car.drawn.get(index);
}

// A cleared context that draws in CSS pixels, with the canvas's size in those.
function surface(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, density = window.devicePixelRatio || 1;
  const wide = Math.round(width * density), high = Math.round(height * density);
  if (canvas.width !== wide || canvas.height !== high) Object.assign(canvas, { width: wide, height: high });
  const pen = canvas.getContext("2d");
  pen.setTransform(density, 0, 0, density, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: `11px ${getComputedStyle(canvas).fontFamily}`, lineJoin: "round", lineCap: "round", textBaseline: "middle" });
  return { pen, width, height };
}

function stroke(pen, path, colour, width, alpha = 1, dashes = []) {
  pen.save();
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, globalAlpha: alpha });
  pen.setLineDash(dashes);
  pen.stroke(path);
  pen.restore();
}

function write(pen, text, x, y, align, colour = "#98a3b5") {
  Object.assign(pen, { fillStyle: colour, textAlign: align });
  pen.fillText(text, x, y);
}

// A round number, 1, 2 or 5 times a power of ten, that is at least `least`.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least * 0.999);
}
