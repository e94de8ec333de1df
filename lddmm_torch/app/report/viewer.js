// Draws the panels of report.html from the layers that preview.py packs. Text enters the page only as textContent.
"use strict";

const content = JSON.parse(document.getElementById("content").textContent);
const byId = (id) => document.getElementById(id);
const number = (id) => Number(byId(id).value);
const rounded = (value, digits = 3) => (Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "");
const clock = (time) => rounded(time, Math.max(5, String(Math.trunc(time)).length + 2));

const TOP = 254; // the highest byte; the next is NaN
const SIDE = 640; // of a canvas, in pixels
const ARROWS = 18; // along a picture's longer side
const GREY = [140, 140, 140]; // of a strain that the views do not tell from zero
const FRAME_MS = 120;
const isVolume = content.shape.length === 3;

// ---- Planes: {rows, columns, values, low, high, colors} and maybe deviations, with values in the layer's own unit

async function unpack(layer) {
  const packed = Uint8Array.from(atob(layer.bytes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  let end = 0;
  layer.frames = layer.shapes.map((shape) => bytes.subarray(end, (end += shape.reduce((a, b) => a * b))));
}

/** The two axes of an image that a picture shows, downwards and to the right. */
const shownAxes = () => (isVolume ? [0, 1, 2].filter((axis) => axis !== number("axis")) : [0, 1]);

/** A layer in the current frame. Of three axes, `axis` is cut at `place`, which runs from 0 to 1. */
function cut(layer, axis, place, flip) {
  const frame = Math.min(number("frame"), layer.frames.length - 1);
  const bytes = layer.frames[frame];
  const shape = [...layer.shapes[frame]];
  const strides = shape.length === 3 ? [shape[1] * shape[2], shape[2], 1] : [shape[1], 1];
  const start = shape.length === 3 ? Math.floor(place * shape.splice(axis, 1)[0]) * strides.splice(axis, 1)[0] : 0;
  const [rows, columns] = shape;
  const values = new Float32Array(rows * columns).map((_, index) => {
    const row = Math.floor(index / columns);
    const byte = bytes[start + (flip ? rows - 1 - row : row) * strides[0] + (index % columns) * strides[1]];
    return byte > TOP ? NaN : layer.low + ((layer.high - layer.low) * byte) / TOP;
  });
  return { rows, columns, values, low: layer.low, high: layer.high, colors: layer.colors };
}

const placeOf = (slider) => (number(slider) + 0.5) / (Number(byId(slider).max) + 1);
const section = (name) => cut(content.layers[name], number("axis"), placeOf("slice"), byId("flip").checked);

/** A gray section between the chosen black and white. */
function windowed(name) {
  const plane = section(name);
  const level = (byte) => plane.low + ((plane.high - plane.low) * byte) / TOP;
  return { ...plane, low: level(number("black")), high: level(Math.max(number("white"), number("black") + 1)) };
}

function difference({ layer, minus, limit }) {
  const [first, second] = [section(layer), section(minus)];
  const values = first.values.map((value, index) => value - second.values[index]);
  return { ...first, values, low: -limit, high: limit, colors: "signed" };
}

// ---- Drawing

/** Stretch a plane over the canvas. `opacity` maps a value to 0 … 1. */
function paint(canvas, plane, { smooth = false, opacity = () => 1 } = {}) {
  const colors = content.colors[plane.colors];
  const pixels = new ImageData(plane.columns, plane.rows);
  plane.values.forEach((value, index) => {
    if (Number.isNaN(value)) return;
    const share = Math.min(1, Math.max(0, (value - plane.low) / (plane.high - plane.low)));
    const isUnsure = plane.deviations && Math.abs(value) <= content.sure * plane.deviations[index];
    pixels.data.set(isUnsure ? GREY : colors[Math.round(share * (colors.length - 1))], 4 * index);
    pixels.data[4 * index + 3] = 255 * opacity(value);
  });
  const source = Object.assign(document.createElement("canvas"), { width: plane.columns, height: plane.rows });
  source.getContext("2d").putImageData(pixels, 0, 0);
  const context = canvas.getContext("2d");
  context.imageSmoothingEnabled = smooth || Math.min(plane.rows, plane.columns) > SIDE / 4;
  context.drawImage(source, 0, 0, canvas.width, canvas.height);
}

/** A field in color, with the template showing through it. Air has no motion or strain to show. */
function paintOnTemplate(canvas, plane) {
  paint(canvas, plane, { smooth: true });
  paint(canvas, windowed(content.template), { opacity: (value) => (value > content.air ? 0.25 : 1) });
}

function valueAt(plane, down, across) {
  const index = (share, count) => Math.min(count - 1, Math.max(0, Math.floor(share * count)));
  return plane.values[index(down, plane.rows) * plane.columns + index(across, plane.columns)];
}

/** Lines of true length, from a dot on the template to where that point went. */
function drawArrows(canvas) {
  const axes = shownAxes();
  const [down, across] = axes.map((axis) => section(content.components[axis]));
  const template = section(content.template);
  const scale = canvas.width / content.extent[axes[1]];
  const step = SIDE / ARROWS;
  const context = Object.assign(canvas.getContext("2d"), { strokeStyle: "white", fillStyle: "white", lineWidth: 1.5 });
  for (let y = step / 2; y < canvas.height; y += step) {
    for (let x = step / 2; x < canvas.width; x += step) {
      const at = (plane) => valueAt(plane, y / canvas.height, x / canvas.width);
      if (!(at(template) > content.air)) continue;
      context.fillRect(x - 2, y - 2, 4, 4);
      context.beginPath();
      context.moveTo(x, y);
      context.lineTo(x + scale * at(across), y + scale * at(down) * (byId("flip").checked ? -1 : 1));
      context.stroke();
    }
  }
}

// ---- Panels. Each draws its choice, and returns the plane that its legend and read-out describe.

const painters = {
  result(canvas, { layer }) {
    const plane = windowed(layer);
    paint(canvas, plane);
    return plane;
  },
  compare(canvas, { layer }) {
    const [left, right] = [windowed(layer), windowed(chosen("result").layer)];
    const border = number("wipe") / 100;
    const isLeft = (index) => (index % left.columns) + 0.5 < border * left.columns;
    const plane = { ...left, values: left.values.map((value, index) => (isLeft(index) ? value : right.values[index])) };
    paint(canvas, plane);
    Object.assign(canvas.getContext("2d"), { fillStyle: "gold" }).fillRect(border * canvas.width - 1, 0, 2, SIDE);
    return plane;
  },
  change(canvas, choice) {
    const plane = choice.minus ? difference(choice) : section(choice.layer);
    paint(canvas, plane);
    return plane;
  },
  motion(canvas, choice) {
    const plane = painters.strain(canvas, choice);
    drawArrows(canvas);
    return plane;
  },
  strain(canvas, { layer, deviation }) {
    const plane = { ...section(layer), deviations: deviation && section(deviation).values };
    paintOnTemplate(canvas, plane);
    return plane;
  },
  residual(canvas, { layer }) {
    const plane = cut(content.layers[layer], 0, placeOf("view"), isVolume && byId("flip").checked);
    paint(canvas, plane);
    return plane;
  },
};

const chosen = (id) => content.panels[id][byId(id).querySelector("select").selectedIndex];

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Fill a figure, and return the function that draws it. */
function makePanel(id) {
  const figure = byId(id);
  figure.querySelector("select").append(...content.panels[id].map((choice) => new Option(choice.title)));
  const canvas = element("canvas", { className: "picture" });
  const scale = element("canvas", { className: "scale", width: 256, height: 1 });
  const [low, readout, high] = [element("span"), element("output"), element("span")];
  figure.querySelector("figcaption").after(canvas, scale, element("div", { className: "legend" }, low, readout, high));
  let plane;
  canvas.onpointermove = (event) => {
    const at = (values) =>
      valueAt({ ...plane, values }, event.offsetY / canvas.clientHeight, event.offsetX / canvas.clientWidth);
    readout.textContent = rounded(at(plane.values)) + (plane.deviations ? ` ± ${rounded(at(plane.deviations), 2)}` : "");
  };
  canvas.onpointerleave = () => (readout.textContent = "");
  return () => {
    const sides = id === "residual" ? content.detector : shownAxes().map((axis) => content.extent[axis]);
    [canvas.height, canvas.width] = sides.map((side) => Math.ceil((SIDE * side) / Math.max(...sides)));
    canvas.style.width = `${(100 * canvas.width) / SIDE}%`;
    plane = painters[id](canvas, chosen(id));
    const ramp = Float32Array.from({ length: 256 }, (_, index) => index);
    paint(scale, { rows: 1, columns: 256, values: ramp, low: 0, high: 255, colors: plane.colors });
    [low.textContent, high.textContent] = [rounded(plane.low), rounded(plane.high)];
  };
}

function svg(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

/** Add a curve over time, and return the function that moves its mark to the current frame. */
function makeCurve({ title, times, values }) {
  const [left, top, width, height] = [48, 8, 284, 130];
  const [first, last] = [times[0], times.at(-1)];
  const [least, most] = [Math.min(0, ...values), Math.max(0, ...values)];
  const x = (time) => left + (width * (time - first)) / (last - first || 1);
  const y = (value) => top + (height * (most - value)) / (most - least || 1);
  const label = (text, x, y, anchor) => svg("text", { x, y, "text-anchor": anchor }, text);
  const mark = svg("line", { y1: top, y2: top + height });
  const chart = svg("svg", { viewBox: "0 0 340 160", role: "img", "aria-label": title });
  chart.append(
    svg("rect", { x: left, y: top, width, height }),
    svg("polyline", { points: times.map((time, index) => `${x(time)},${y(values[index])}`).join(" ") }),
    mark,
    label(rounded(most), left - 4, top + 8, "end"),
    label(rounded(least), left - 4, top + height, "end"),
    label(clock(first), left, top + height + 14, "start"),
    label(clock(last), left + width, top + height + 14, "end"),
  );
  byId("curves").append(element("figure", {}, element("figcaption", { textContent: title }), chart));
  return () => ["x1", "x2"].forEach((end) => mark.setAttribute(end, x(content.frames[number("frame")].time)));
}

// ---- Controls

function centerSlice() {
  const count = content.layers[content.template].shapes[0][number("axis")];
  Object.assign(byId("slice"), { max: count - 1, value: Math.floor(count / 2) });
}

function nameControls() {
  const frame = content.frames[number("frame")];
  byId("view").max = frame.views.length - 1;
  byId("view-name").textContent = frame.views[number("view")];
  byId("frame-name").textContent = `${frame.index}, time ${clock(frame.time)}`;
  byId("slice-name").textContent = Math.floor(placeOf("slice") * content.shape[number("axis")]);
}

async function start() {
  await Promise.all(Object.values(content.layers).map(unpack));
  const count = content.frames.length;
  byId("frame").max = count - 1;
  byId("frame-control").hidden = byId("play").hidden = count === 1;
  byId("grey").textContent = `Grey is within ${content.sure} standard deviations of zero.`;
  byId("grey").hidden = !content.panels.strain[0].deviation;
  byId("slice-control").hidden = byId("view-control").hidden = !isVolume;
  centerSlice();
  const steps = [nameControls, ...Object.keys(content.panels).map(makePanel), ...content.curves.map(makeCurve)];
  const draw = () => steps.forEach((step) => step());
  byId("axis").addEventListener("input", centerSlice);
  byId("viewer").addEventListener("input", draw);

  let timer = null;
  function advance() {
    byId("frame").value = (number("frame") + 1) % count;
    draw();
  }
  byId("play").onclick = () => {
    clearInterval(timer);
    timer = timer ? null : setInterval(advance, FRAME_MS);
    byId("play").textContent = timer ? "Pause" : "Play";
  };
  draw();
  byId("viewer").setAttribute("aria-busy", "false");
}

const ready = start();
