// The track from above, with the cars the obstacles, a scan and the drivers' overlays.
const FOLLOW_SPAN = 13; // m across the shorter side
const TRAIL = 1.5; // s
const SCAN_LIFE = 1; // s for which a scan is shown, if no later one follows
const NO_RETURN = 255; // a range's byte
const OBSTACLE = "#e0a458", SCAN = "#8ef0d0";
// What a driver took the scan for, by the name of its overlay's layer.
const PERCEIVED = new Map([["obstacles", "#ffe14d"], ["cars", "#ffffff"]]);

function polyline(points, path = new Path2D()) {
  for (let at = 0; at < points.length; at += 2) path[at ? "lineTo" : "moveTo"](points[at], points[at + 1]);
  return path;
}

const floor = new Path2D(), floorPoints = floats(race.track.floor);
race.track.polygonSizes.reduce((first, count) => {
  polyline(floorPoints.subarray(2 * first, 2 * (first + count)), floor).closePath();
  return first + count;
}, 0);
const centerPoints = race.track.length ? floats(race.track.centerline) : null;
const centerline = polyline(centerPoints ?? []);

const bounds = [0, 1].map((axis) => {
  const lists = race.cars.map((car) => car.series["xy"[axis]]);
  if (centerPoints) lists.push(centerPoints.filter((_, at) => at % 2 === axis));
  const low = Math.min(...lists.map((list) => Math.min(...list))), high = Math.max(...lists.map((list) => Math.max(...list)));
  return { middle: (low + high) / 2, span: high - low + (centerPoints ? 4.5 : 10) };
});
const fit = (width, height) => Math.max(Math.min(width / bounds[0].span, height / bounds[1].span), 1e-3);

// Draw in metres, with the world point (x, y) at the pixel (left, top).
function inWorld(pen, left, top, scale, x, y, draw) {
  pen.save();
  pen.transform(scale, 0, 0, -scale, left - x * scale, top + y * scale);
  draw(1 / scale);
  pen.restore();
}

function drawGround(pen, pixel) {
  pen.fillStyle = "#2c3442";
  pen.fill(floor, "evenodd");
  stroke(pen, floor, "#7b879b", 1.5 * pixel);
  if (!race.track.length) return;
  stroke(pen, centerline, "#ffffff", pixel, 0.1, [6 * pixel, 9 * pixel]);
  const [[x, y], [toX, toY]] = race.track.finish, across = Math.hypot(toX - x, toY - y);
  const squares = Math.max(Math.round(across / 0.14), 1), side = across / squares;
  pen.save();
  pen.translate(x, y);
  pen.rotate(Math.atan2(toY - y, toX - x));
  pen.fillStyle = "#d5dbe5";
  for (let square = 0; square < squares; square++) pen.fillRect(square * side, -(square % 2) * side, side, side);
  pen.restore();
}

function drawObstacles(pen, pixel) {
  pen.fillStyle = OBSTACLE;
  for (const [x, y, side] of race.obstacles) {
    const drawn = Math.max(side, 5 * pixel);
    pen.fillRect(x - drawn / 2, y - drawn / 2, drawn, drawn);
  }
}

// The returns of the car's latest scan, placed from its pose at that time.
function scanPoints(car) {
  const row = lastAtMost(car.scanTimes, view.time + 1e-3), time = car.scanTimes[row];
  if (row < 0 || view.time - time > SCAN_LIFE) return [];
  const { beams, fov, offset, max_range: reach } = race.lidar;
  const [x, y, yaw] = ["x", "y", "yaw"].map((name) => sample(car, name, time));
  return [...car.scans.subarray(row * beams, (row + 1) * beams)].flatMap((level, beam) => {
    const angle = yaw + (beams > 1 ? fov * (beam / (beams - 1) - 0.5) : 0), range = reach * (level / NO_RETURN) ** 2;
    return level === NO_RETURN ? [] : [[x + offset * Math.cos(yaw) + range * Math.cos(angle), y + offset * Math.sin(yaw) + range * Math.sin(angle)]];
  });
}

function drawScan(pen, pixel, car) {
  pen.fillStyle = SCAN;
  for (const [x, y] of scanPoints(car)) pen.fillRect(x - pixel, y - pixel, 2 * pixel, 2 * pixel);
}

function drawPerceived(pen, pixel, car) {
  for (const [name, index] of Object.entries(overlayAt(car, view.time).paths)) {
    if (PERCEIVED.has(name) && !view.hidden.has(name)) stroke(pen, shapeOf(car, index).path, PERCEIVED.get(name), 2 * pixel);
  }
}

function drawOverlay(pen, pixel, car) {
  for (const [name, index] of Object.entries(overlayAt(car, view.time).paths)) {
    if (view.hidden.has(name) || PERCEIVED.has(name)) continue;
    const { path, count } = shapeOf(car, index);
    if (name === "chosen" || name === "plan") stroke(pen, path, car.colour, 3.5 * pixel);
    else if (name.startsWith("predict")) stroke(pen, path, "#ffffff", pixel, 0.4, [2 * pixel, 4 * pixel]);
    else stroke(pen, path, car.colour, (count > 1 ? 1 : 1.3) * pixel, count > 1 ? 0.36 : 0.5);
  }
}

function drawTrail(pen, pixel, car) {
  const { time, x, y } = car.series, now = Math.min(view.time, car.end), last = lastAtMost(time, now);
  const fade = car.ending ? 0 : view.time - now; // the way into a crash stays
  const restarts = race.events.filter(([, kind, index]) => kind === "restart" && race.cars[index] === car).map(([moment]) => moment);
  pen.lineCap = "butt";
  for (let row = Math.max(lastAtMost(time, now - TRAIL), 0); row <= last; row++) {
    const end = row < last ? [x[row + 1], y[row + 1]] : [sample(car, "x", now), sample(car, "y", now)];
    if (restarts.some((moment) => time[row] < moment && moment <= time[row + 1])) continue; // it was carried there
    const alpha = clamp(1 - (now - time[row] + fade) / TRAIL, 0, 1);
    stroke(pen, polyline([x[row], y[row], ...end]), car.colour, Math.max(0.1, 2.5 * pixel), 0.55 * alpha);
  }
  pen.lineCap = "round";
}

function drawCar(pen, pixel, car) {
  const at = (name) => sample(car, name, view.time), [length, width] = car.size;
  const larger = Math.max(1, 16 * pixel / length); // or it would vanish on a large map
  pen.save();
  pen.translate(at("x"), at("y"));
  pen.rotate(at("yaw"));
  pen.scale(larger, larger);
  pen.globalAlpha = view.time > car.end ? 0.5 : 1;
  const box = (colour, x, y, long, wide, turn = 0) => {
    pen.save();
    pen.translate(x * length, y * width);
    pen.rotate(turn);
    pen.fillStyle = colour;
    pen.beginPath();
    pen.roundRect(-long * length / 2, -wide * width / 2, long * length, wide * width, 0.08 * width);
    pen.fill();
    pen.restore();
  };
  box("#10141b", 0, 0, 1 + 2 * pixel / length, 1 + 2 * pixel / width);
  box(car.colour, 0, 0, 1, 1);
  for (const side of [-0.38, 0.38]) {
    box("#10141b", 0.28, side, 0.2, 0.17, at("steering"));
    box("#10141b", -0.28, side, 0.2, 0.17);
  }
  pen.fillStyle = "#ffffffe0";
  pen.fill(polyline([0.34 * length, 0, -0.02 * length, 0.2 * width, -0.02 * length, -0.2 * width]));
  pen.restore();
}

// By kind of event: the ring's colour, radius in metres and dashes, and the seconds for which it stays.
const RINGS = {
  crash: ["#ffc83d", 0.5, [4, 4], Infinity],
  forfeit: ["#ffc83d", 0.5, [4, 4], Infinity],
  touch: ["#ffffff", 0.38, [1, 4], TRAIL],
  restart: ["#54d68c", 0.44, [], TRAIL],
};

function drawRings(pen, pixel) {
  for (const [time, kind, index] of race.events) {
    if (!RINGS[kind]) continue;
    const [colour, radius, dashes, life] = RINGS[kind], car = race.cars[index], ring = new Path2D();
    if (time > view.time + 1e-3 || view.time - time > life) continue;
    // A crash and its restart may share a step: the one lies before the jump, and the other after it.
    const { time: times, x, y } = car.series, before = Math.max(lastAtMost(times, time - 1e-4), 0);
    const row = Math.min(kind === "restart" ? before + 1 : before, times.length - 1);
    ring.arc(x[row], y[row], radius * Math.max(1, 26 * pixel), 0, 2 * Math.PI);
    stroke(pen, ring, colour, 2 * pixel, 0.9, dashes.map((dash) => dash * pixel));
  }
}

function drawInset(pen, width, height) {
  const scale = fit(Math.min(200, width / 3), Math.min(140, height / 3));
  const wide = bounds[0].span * scale + 12, high = bounds[1].span * scale + 12, left = width - wide - 10, top = height - high - 10;
  pen.fillStyle = "#0d1015e0";
  pen.beginPath();
  pen.roundRect(left, top, wide, high, 8);
  pen.fill();
  inWorld(pen, left + wide / 2, top + high / 2, scale, bounds[0].middle, bounds[1].middle, (pixel) => {
    stroke(pen, centerline, "#5a6679", 3 * pixel);
    for (const car of race.cars) {
      pen.fillStyle = car.colour;
      pen.beginPath();
      pen.arc(sample(car, "x", view.time), sample(car, "y", view.time), 4 * pixel, 0, 2 * Math.PI);
      pen.fill();
    }
  });
}

function drawMap() {
  const { pen, width, height } = surface($("map")), followed = race.cars[view.followed], top = followed ? 0 : 30;
  const scale = followed ? Math.max(Math.min(width, height), 1) / FOLLOW_SPAN * view.zoom : fit(width, height - top);
  const [x, y] = followed ? ["x", "y"].map((name) => sample(followed, name, view.time)) : bounds.map((axis) => axis.middle);
  inWorld(pen, width / 2, (height + top) / 2, scale, x, y, (pixel) => {
    drawGround(pen, pixel);
    drawObstacles(pen, pixel);
    for (const car of race.cars) if (view.time <= car.end + (car.ending ? TRAIL : 0) || car === followed) drawOverlay(pen, pixel, car);
    for (const car of race.cars) drawTrail(pen, pixel, car);
    for (const car of race.cars) drawCar(pen, pixel, car);
    if (!view.hidden.has("scan")) drawScan(pen, pixel, guide());
    if (view.time <= guide().end) drawPerceived(pen, pixel, guide());
    drawRings(pen, pixel);
  });
  (race.track.cornerLabels ?? []).forEach(([left, up], index) => {
    write(pen, index + 1, width / 2 + (left - x) * scale, (height + top) / 2 - (up - y) * scale, "center", "#c6cfdd");
  });
  if (followed) drawInset(pen, width, height);
  const metres = roundStep(45 / scale);
  stroke(pen, polyline([14, height - 16, 14 + metres * scale, height - 16]), "#98a3b5", 1.5);
  write(pen, `${+metres.toFixed(2)} m`, 21 + metres * scale, height - 16, "left");
}
