// Draws what figures.py has written into the page. Text from the data goes into the page as text alone.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);

const NO_VALUE = 65535;
const MARGIN = 0.05;
const NARROWEST = 1e-3;
// A browser keeps only so many WebGL contexts alive, so further surfaces give way to slices.
const MOST_SCENES = 8;
const COLOURS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"];
const DIVERGING = [[0, "#053061"], [0.25, "#6bacd1"], [0.5, "#f7f7f7"], [0.75, "#e58368"], [1, "#67001f"]];
const CONFIG = { responsive: true, displaylogo: false, showSendToCloud: false };
const LIGHTING = { ambient: 0.85, diffuse: 0.25, specular: 0, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
const TICKS = { exponentformat: "power", nticks: 6, automargin: true, zeroline: false };

function decoded(text, Kind) {
  return new Kind(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

function addPanel(section, title) {
  const figure = document.createElement("figure");
  const caption = figure.appendChild(document.createElement("figcaption"));
  const plot = figure.appendChild(document.createElement("div"));
  caption.textContent = title;
  plot.className = "plot";
  document.querySelector(`#${section} .panels`).appendChild(figure);
  return plot;
}

function flatLayout(horizontal, vertical) {
  return {
    margin: { l: 50, r: 10, t: 24, b: 40 },
    xaxis: { ...TICKS, title: { text: horizontal } },
    yaxis: { ...TICKS, title: { text: vertical } },
    legend: { orientation: "h", y: -0.22 },
    showlegend: false,
    uirevision: "kept",
  };
}

function lineTrace(line) {
  const color = line.colour === null ? "#555" : COLOURS[line.colour];
  return {
    x: decoded(line.x, Float64Array),
    y: decoded(line.y, Float64Array),
    name: line.label,
    showlegend: line.label !== "",
    mode: ["dots", "rings"].includes(line.style) ? "markers" : "lines",
    line: { color, dash: line.style === "bound" ? "dash" : "solid", width: line.style === "bound" ? 1.3 : 2 },
    marker: { color, symbol: line.style === "rings" ? "circle-open" : "circle" },
  };
}

function drawChart(section, chart) {
  const layout = { ...flatLayout(chart.abscissa, ""), showlegend: true };
  layout.yaxis.type = chart.logarithmic ? "log" : "linear";
  if (chart.ticks.length) {
    Object.assign(layout.xaxis, { tickvals: chart.ticks.map((_, index) => index), ticktext: chart.ticks });
  }
  return Plotly.newPlot(addPanel(section, chart.title), chart.lines.map(lineTrace), layout, CONFIG);
}

// The points and pieces of facets, a surface or a curve.
function shapeOf(entry) {
  entry.shape ??= {
    points: entry.points.map((axis) => decoded(axis, Float32Array)),
    pieces: entry.pieces.map((corner) => decoded(corner, Uint32Array)),
  };
  return entry.shape;
}

// Triangles are filled. Segments and points become markers, which lie densely along a curve.
function shapeTrace({ points, pieces }, kept = [...pieces[0].keys()]) {
  const [x, y, z] = points;
  if (pieces.length === 3 && z) {
    const [i, j, k] = pieces.map((corner) => kept.map((piece) => corner[piece]));
    return { type: "mesh3d", x, y, z, i, j, k, flatshading: true, lighting: LIGHTING };
  }
  const centres = points.map((axis) =>
    kept.map((piece) => pieces.reduce((sum, corner) => sum + axis[corner[piece]], 0) / pieces.length));
  return { type: z ? "scatter3d" : "scatter", mode: "markers", x: centres[0], y: centres[1], z: centres[2] };
}

function plainTrace(shape, color, opacity) {
  const { points, pieces } = shape;
  const trace = { ...shapeTrace(shape), opacity, color, marker: { color, size: points.length === 3 ? 4 : 8 } };
  if (pieces.length === 1 || trace.type === "mesh3d") return trace;
  // Each piece is a closed path of its own.
  const [x, y, z] = points.map((axis) =>
    [...pieces[0].keys()].flatMap((piece) => [...pieces, pieces[0]].map((corner) => axis[corner[piece]]).concat(null)));
  const fill = pieces.length === 3 ? "toself" : "none";
  return { ...trace, x, y, z, mode: "lines", fill, fillcolor: color, line: { color, width: pieces.length === 3 ? 0 : 3 } };
}

function outlineTrace() {
  const shape = shapeOf(data.outline);
  return { ...plainTrace(shape, "#999", shape.pieces.length === 3 ? 0.15 : 0.6), hoverinfo: "skip", showlegend: false };
}

let camera = { eye: { x: 1.7, y: -2.4, z: 1.6 } };

function spaceLayout(dimension) {
  if (dimension === 2) {
    const layout = flatLayout(...data.axes);
    layout.yaxis.scaleanchor = "x";
    return layout;
  }
  const [xaxis, yaxis, zaxis] = data.axes.map((text) => ({ title: { text }, nticks: 4, exponentformat: "power" }));
  const scene = { xaxis, yaxis, zaxis, aspectmode: "data", camera };
  return { margin: { l: 0, r: 0, t: 0, b: 0 }, scene, showlegend: false };
}

function drawLandmarks() {
  const traces = data.landmarks.map((landmark, index) => ({
    ...plainTrace(shapeOf(landmark), COLOURS[index % COLOURS.length], 1),
    name: landmark.label,
    showlegend: true,
  }));
  const layout = { ...spaceLayout(data.axes.length), showlegend: true };
  return Plotly.newPlot(addPanel("answer", "where they are"), [outlineTrace(), ...traces], layout, CONFIG);
}

function valuesOf(field, view, frame) {
  view.decoded ??= decoded(view.levels, Uint16Array);
  const size = view.decoded.length / field.frames;
  const start = Math.min(frame, field.frames - 1) * size;
  const [lowest, highest] = field.limits;
  return Array.from(view.decoded.subarray(start, start + size), (level) =>
    level === NO_VALUE ? null : lowest + ((highest - lowest) * level) / (NO_VALUE - 1));
}

// The range of one instant. It is never so narrow that the levels show.
function limitsOf(field, values) {
  const shown = values.filter((value) => value !== null);
  const lowest = shown.reduce((least, value) => Math.min(least, value), field.limits[1]);
  const highest = shown.reduce((most, value) => Math.max(most, value), field.limits[0]);
  const middle = field.signed ? 0 : (lowest + highest) / 2;
  const radius = Math.max(highest - middle, middle - lowest, NARROWEST * (field.limits[1] - field.limits[0]));
  return [middle - radius, middle + radius];
}

function colouring(field) {
  return { colorscale: field.signed ? DIVERGING : "Viridis", colorbar: { thickness: 14, exponentformat: "power" } };
}

// Each returns the traces and the layout of a field's values on one kind of canvas.
const PAINTERS = {
  graph(field, canvas, values) {
    const [lowest, highest] = field.limits;
    const layout = flatLayout(data.axes[canvas.axes[0]], "");
    layout.yaxis.range = [lowest - MARGIN * (highest - lowest), highest + MARGIN * (highest - lowest)];
    return [[{ x: decoded(canvas.x, Float32Array), y: values, mode: canvas.dotted ? "markers" : "lines" }], layout];
  },

  image(field, canvas, values) {
    const x = decoded(canvas.x, Float32Array);
    const y = decoded(canvas.y, Float32Array);
    const z = Array.from(y, (_, row) => Array.from(x, (_, column) => values[column * y.length + row]));
    const layout = flatLayout(...canvas.axes.map((axis) => data.axes[axis]));
    Object.assign(layout.xaxis, { constrain: "domain", showgrid: false });
    Object.assign(layout.yaxis, { constrain: "domain", showgrid: false }, canvas.slender ? {} : { scaleanchor: "x" });
    const [zmin, zmax] = field.limits;
    return [[{ type: "heatmap", name: "", x, y, z, zmin, zmax, hoverongaps: false, ...colouring(field) }], layout];
  },

  patches(field, canvas, values) {
    const shape = shapeOf(canvas);
    const kept = [...values.keys()].filter((piece) => values[piece] !== null);
    const shown = kept.map((piece) => values[piece]);
    const [cmin, cmax] = field.limits;
    const trace = { ...shapeTrace(shape, kept), name: "" };
    if (trace.type === "mesh3d") {
      Object.assign(trace, { intensity: shown, intensitymode: "cell", cmin, cmax }, colouring(field));
    } else {
      trace.marker = { color: shown, cmin, cmax, size: shape.points.length === 3 ? 3 : 7, ...colouring(field) };
    }
    const traces = [trace];
    if (field.onFacets) traces.unshift(outlineTrace());
    if (kept.length < values.length) {
      const others = [...values.keys()].filter((piece) => values[piece] === null);
      traces.push({ ...shapeTrace(shape, others), color: "#ddd", marker: { color: "#ddd" }, hoverinfo: "skip" });
    }
    return [traces, spaceLayout(shape.points.length)];
  },
};

const slider = document.getElementById("time");
const oneScale = document.querySelector("#scale input");
const selector = document.getElementById("view");

function nameOf(view) {
  const canvas = data.canvases[view.canvas];
  return canvas.caption ? `slice at ${canvas.caption}` : "surface";
}

async function drawFields() {
  const frame = Number(slider.value);
  const digits = 4 + Math.ceil(Math.log10(1 + Math.abs(data.times[0]) / (data.times.at(-1) - data.times[0] || 1)));
  if (data.times.length) {
    document.getElementById("instant").textContent = `t = ${Number(data.times[frame].toPrecision(Math.min(digits, 17)))}`;
  }
  let scenes = 0;
  for (const field of data.fields) {
    let view = field.views.find((candidate) => nameOf(candidate) === selector.value) ?? field.views[0];
    if (data.canvases[view.canvas].kind === "patches" && ++scenes > MOST_SCENES) view = field.views[1] ?? view;
    const canvas = data.canvases[view.canvas];
    const fresh = field.view !== view;
    if (fresh) Plotly.purge(field.plot);
    field.view = view;
    field.plot.previousSibling.textContent = canvas.caption ? `${field.title}, ${canvas.caption}` : field.title;
    const values = valuesOf(field, view, frame);
    const limits = oneScale.checked ? field.limits : limitsOf(field, values);
    await Plotly.react(field.plot, ...PAINTERS[canvas.kind]({ ...field, limits }, canvas, values), CONFIG);
    if (fresh) field.plot.on("plotly_relayout", (change) => turnAll(field, change["scene.camera"]));
  }
}

// The surfaces are turned together, so that they stay comparable.
function turnAll(turned, position) {
  if (!position || JSON.stringify(position) === JSON.stringify(camera)) return;
  camera = position;
  for (const field of data.fields) {
    if (field !== turned && field.plot.layout?.scene) Plotly.relayout(field.plot, { "scene.camera": camera });
  }
}

// While the slider moves, only its latest position is drawn.
let drawing = Promise.resolve();
let requests = 0;
function redraw() {
  const request = ++requests;
  document.body.dataset.state = "drawing";
  drawing = drawing.then(async () => {
    if (request !== requests) return;
    await drawFields();
    if (request === requests) document.body.dataset.state = "ready";
  });
}

function setUpControls() {
  slider.max = Math.max(data.times.length - 1, 0);
  slider.value = slider.max;
  slider.hidden = oneScale.parentElement.hidden = data.times.length < 2;
  if (data.times.length && data.times.length < data.instants) {
    document.getElementById("thinning").textContent = `${data.times.length} of ${data.instants} instants`;
  }
  const names = new Set(data.fields.flatMap((field) => (field.views.length > 1 ? field.views.map(nameOf) : [])));
  for (const name of [...names].sort().reverse()) selector.add(new Option(name));
  selector.hidden = names.size === 0;
  slider.addEventListener("input", redraw);
  selector.addEventListener("change", redraw);
  oneScale.addEventListener("change", redraw);
}

async function start() {
  setUpControls();
  if (data.omittedCharts || data.omittedFields) {
    const text = `${data.omittedCharts} charts and ${data.omittedFields} fields had no room. The other files have their values.`;
    document.getElementById("omitted").textContent = text;
  }
  for (const field of data.fields) field.plot = addPanel("fields", field.title);
  for (const section of ["answer", "method"]) {
    for (const chart of data[section]) await drawChart(section, chart);
  }
  if (data.landmarks.length) await drawLandmarks();
  for (const section of document.querySelectorAll("section")) section.hidden = !section.querySelector("figure");
  redraw();
}

start();
