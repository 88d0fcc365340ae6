// The clock, the buttons and the side panel.
const RUN_UP = 1.5; // s shown before an event
const cards = [...document.querySelectorAll(".car")];
const eventButtons = [...$("events").querySelectorAll(".jump")];

function element(tag, text, parent) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

// Less is better: finishers, then cars still running, then those that are out.
function standing(car) {
  if (view.time >= duration) return [0, car.rank];
  if (car.time !== null && view.time >= car.time) return [0, car.time];
  return [car.ending && view.time >= car.end ? 2 : 1, -sample(car, "progress", view.time)];
}

function stateOf(car) {
  if (car.time !== null && view.time >= car.time) return `finished in ${car.time.toFixed(2)} s`;
  if (car.ending && view.time >= car.end) return car.ending;
  const at = (name) => sample(car, name, view.time), parts = [];
  if (race.track.length) {
    const lap = clamp(Math.floor(at("progress") / race.track.length) + 1, 1, race.laps ?? Infinity);
    parts.push(race.laps ? `lap ${lap}/${race.laps}` : `lap ${lap}`);
  }
  if (Number.isFinite(at("asked"))) parts.push(`asks ${+at("asked").toPrecision(2)} m/s`);
  parts.push(`steers ${Math.abs(at("steering")).toFixed(2)} ${at("steering") < 0 ? "right" : "left"}`);
  return parts.join(" · ");
}

function showBars(holder, bars, labels) {
  if (holder.shown === bars) return;
  holder.shown = bars;
  holder.replaceChildren();
  for (const [name, shares] of Object.entries(bars)) {
    const most = Math.max(...shares), sure = shares.indexOf(most) === shares.lastIndexOf(most);
    const label = (index) => (Object.hasOwn(labels, name) && labels[name][index]) || index;
    element("div", sure ? `${name}: ${most}% on ${label(shares.indexOf(most))}` : name, holder);
    const chart = Object.assign(element("div", "", holder), { className: "chart" });
    shares.forEach((share, index) => element("span", shares.length > 16 ? "" : index, chart).style.setProperty("--share", `${share}%`));
  }
}

function showOrder() {
  const keys = race.cars.map(standing);
  const order = [...keys.keys()].sort((a, b) => keys[a][0] - keys[b][0] || keys[a][1] - keys[b][1]);
  race.cars.forEach((car, index) => {
    const part = (name) => cards[index].querySelector(name);
    cards[index].style.order = part(".place").textContent = order.indexOf(index) + 1;
    part(".pace").textContent = view.time > car.end ? "" : `${sample(car, "speed", view.time).toFixed(1)} m/s`;
    part(".state").textContent = stateOf(car);
    showBars(part(".bars"), overlayAt(car, view.time).bars, car.labels ?? {});
  });
}

function show() {
  $("scrub").value = view.time;
  $("clock").textContent = `${view.time.toFixed(2)} / ${duration.toFixed(2)} s`;
  $("play").textContent = view.playing ? "Pause" : "Play";
  for (const button of eventButtons) button.classList.toggle("now", Math.abs(button.dataset.time - view.time) <= RUN_UP + 0.01);
  drawMap();
  plots.forEach(drawPlot);
  showOrder();
}

let frame = 0;
function go(time, playing = false) {
  cancelAnimationFrame(frame);
  view.time = clamp(time, 0, duration);
  view.playing = playing && view.time < duration;
  const then = performance.now();
  const elapsed = () => Math.min((performance.now() - then) / 1000, 0.25); // a hidden tab gets no frames
  if (view.playing) frame = requestAnimationFrame(() => go(view.time + elapsed() * $("speed").value, true));
  show();
}

function follow(index) {
  $("camera").value = view.followed = index;
  show();
}

function watch(button) {
  follow(+button.dataset.car);
  go(button.dataset.time - RUN_UP, true);
}

function skip(direction) {
  const ahead = eventButtons.filter((button) => (button.dataset.time - view.time) * direction > 0.02);
  const button = direction > 0 ? ahead[0] : ahead.at(-1);
  if (button && view.followed >= 0) follow(+button.dataset.car);
  go(button ? +button.dataset.time : direction * duration);
}

const toggle = () => go(view.time >= duration ? 0 : view.time, !view.playing);
$("play").onclick = toggle;
$("previous").onclick = () => skip(-1);
$("next").onclick = () => skip(1);
$("scrub").max = duration;
$("scrub").oninput = () => go(+$("scrub").value);
$("camera").onchange = () => follow(+$("camera").value);
$("axis").onchange = window.onresize = show;
$("map").onwheel = (wheel) => {
  if (view.followed < 0) return;
  wheel.preventDefault();
  view.zoom = clamp(view.zoom * Math.exp(-wheel.deltaY / 500), 0.1, 5);
  show();
};
for (const { canvas } of plots) canvas.onpointerdown = canvas.onpointermove = (pointer) => pointer.buttons && go(timeUnder(pointer, canvas));
for (const button of document.querySelectorAll(".jump")) button.onclick = () => watch(button);
for (const button of eventButtons.filter((one) => !one.classList.contains("restart"))) {
  const mark = element("button", button.querySelector("i").textContent, $("marks"));
  Object.assign(mark, { title: button.lastChild.textContent, tabIndex: -1, onclick: button.onclick });
  mark.style.cssText = `left: ${100 * button.dataset.time / duration}%; --car: ${race.cars[button.dataset.car].colour}`;
}
const layersOf = (car) => [...(car.scans.length ? ["scan"] : []), ...car.overlays.flatMap(([, paths]) => Object.keys(paths))];
for (const name of new Set(race.cars.flatMap(layersOf))) {
  const label = element("label", "", $("view")), box = Object.assign(element("input", "", label), { type: "checkbox", checked: true });
  label.append(name);
  box.onchange = () => {
    view.hidden[box.checked ? "delete" : "add"](name);
    show();
  };
}
document.onkeydown = (press) => {
  const step = press.shiftKey ? 1 : 0.1;
  const keys = { " ": toggle, n: () => skip(1), p: () => skip(-1), ArrowRight: () => go(view.time + step), ArrowLeft: () => go(view.time - step) };
  const taken = press.ctrlKey || press.metaKey || press.altKey || press.target.matches?.("select, [type=checkbox]");
  if (taken || !keys[press.key]) return;
  press.preventDefault();
  keys[press.key]();
};

const linked = new URLSearchParams(location.hash.slice(1)); // as in race.html#t=12.5&follow=1
const isLarge = fit($("map").clientWidth, $("map").clientHeight) < 12;
follow(race.cars[linked.get("follow")] ? +linked.get("follow") : isLarge && !linked.has("follow") ? race.leader : -1);
go(+linked.get("t") || 0);
