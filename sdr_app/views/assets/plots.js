// The page's plots. Each function draws into the element with the given id.

const AXIS = { color: "#000", gridcolor: "#ddd", showline: true, zeroline: false, automargin: true, fixedrange: true };

const WATERFALL_RANGE_DB = 30;
const WATERFALL_REACH_TAPS = 1024;
const LIVE = ["history", "profiles"];
const AT_ONCE = { mode: "immediate", transition: { duration: 0 }, frame: { duration: 0, redraw: false } };
const lastLayouts = new Map();

const axis = (title, more = {}) => ({ ...AXIS, title: { text: title, standoff: 6 }, ...more });

// Plotly reads some HTML tags in labels, and a location's name must stay text.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function draw(id, traces, layout, interactive = false) {
  const element = document.getElementById(id);
  if (!element.offsetParent) return;
  const common = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 55, r: 10, t: 10, b: 45 },
    font: { size: 14, color: "#000" },
    showlegend: false,
    legend: { orientation: "h", y: 1.02, yanchor: "bottom", font: { size: 12 }, itemwidth: 30 },
    dragmode: false,
  };
  const whole = { ...common, ...layout };
  // Laying out the axes is most of the work, so while they stay as they are only the lines move.
  const frame = JSON.stringify([whole, traces.map((trace) => trace.mode)]);
  const onlyLines = LIVE.includes(id) && lastLayouts.get(id) === frame;
  lastLayouts.set(id, frame);
  if (onlyLines) return Plotly.animate(element, { data: traces.map(({ x, y }) => ({ x, y })) }, AT_ONCE);
  return Plotly.react(element, traces, whole, { staticPlot: !interactive, displayModeBar: false });
}

// Plotly's first drawings are by far its slowest, so they are made unseen before any snapshot.
export async function warmUp() {
  const element = document.body.appendChild(document.createElement("div"));
  element.id = "warm-up";
  element.style.cssText = "position: absolute; top: 0; visibility: hidden; width: 300px; height: 300px";
  const four = (value) => Array(4).fill(value);
  for (const level of [-10, -30]) {
    await profiles(element.id, {
      profiles_db: four(four(Array.from({ length: 64 }, (_, tap) => level - tap))),
      noise_floor_db: four(-70),
      first_delay_s: 0,
      tap_spacing_s: 250e-9,
    });
  }
  await history(element.id, [[0, 1, true]]);
  Plotly.purge(element);
  element.remove();
}

// `points` are [time, capacity, starts a location].
export function history(id, points) {
  const newest = points.at(-1)?.[0];
  const x = [], y = [];
  for (const [time, capacity, starts] of points) {
    if (starts) { x.push(time - newest); y.push(null); }
    x.push(time - newest);
    y.push(capacity);
  }
  const mode = points.length > 150 ? "lines" : "lines+markers";
  const spanS = 10 * 3 ** Math.ceil(Math.log(Math.max(-(x[0] ?? 0) / 10, 1)) / Math.log(3));
  const top = 10 * Math.ceil(Math.max(...y, 1) / 9.5);
  return draw(id, [{ x, y, mode, line: { color: "#005a8c", width: 2.5 }, marker: { size: 5 } }], {
    xaxis: axis("Time before the latest snapshot (s)", { range: [-spanS, spanS / 100], automargin: false }),
    yaxis: axis("bit/s/Hz", { range: [0, top], automargin: false }),
  });
}

// All links share one pair of axes, each in a cell of its own: 16 subplots would redraw too slowly.
export function profiles(id, data) {
  const links = data.profiles_db;
  if (!links) return draw(id, [], { xaxis: { visible: false }, yaxis: { visible: false } });
  const rows = links.length, columns = links[0].length, taps = links[0][0].length;
  const all = links.flat(2), floors = data.noise_floor_db.filter((floor) => floor !== null);
  const top = Math.ceil(all.reduce((a, b) => Math.max(a, b)) / 10) * 10;
  const lowest = floors.length ? Math.min(...floors) - 8 : top - 60;
  const bottom = Math.min(Math.floor(Math.max(lowest, top - 100) / 10) * 10, top - 20);
  const fill = 0.9;
  const across = (column, tap) => column + (fill * tap) / Math.max(taps - 1, 1);
  const up = (row, db) => rows - 1 - row + (fill * (Math.max(db, bottom) - bottom)) / (top - bottom);
  const [frames, floor, power] = [0, 1, 2].map(() => ({ x: [], y: [] }));
  const add = (trace, xs, ys) => { trace.x.push(...xs, null); trace.y.push(...ys, null); };
  links.forEach((row, r) => row.forEach((link, t) => {
    const [left, right, low, high] = [across(t, 0), across(t, taps - 1), up(r, bottom), up(r, top)];
    add(frames, [left, right, right, left, left], [low, low, high, high, low]);
    add(power, link.map((_, tap) => across(t, tap)), link.map((db) => up(r, db)));
    if (data.noise_floor_db[r] !== null) add(floor, [left, right], Array(2).fill(up(r, data.noise_floor_db[r])));
  }));
  const microseconds = (tap) => (data.first_delay_s + tap * data.tap_spacing_s) * 1e6;
  const tapTicks = [Math.round(taps / 8), Math.round((taps * 5) / 8)], dbTicks = [bottom + 10, top - 5];
  const ticks = (count, values, place, text) => ({
    tickvals: [...Array(count).keys()].flatMap((cell) => values.map((value) => place(cell, value))),
    ticktext: [...Array(count).keys()].flatMap(() => values.map(text)),
    ticks: "outside", ticklen: 3, tickangle: 0, tickfont: { size: 12 },
    showgrid: false, showline: false, automargin: false, range: [-0.02, count - 0.07],
  });
  const label = { showarrow: false, font: { size: 13 } };
  return draw(id, [
    { ...frames, mode: "lines", line: { color: "#888", width: 1 } },
    { ...power, mode: "lines", line: { color: "#005a8c", width: 1.8 } },
    { ...floor, mode: "lines", line: { color: "#D55E00", width: 1.8, dash: "dash" } },
  ], {
    margin: { l: 55, r: 22, t: 22, b: 45 },
    xaxis: axis("Delay (µs)", ticks(columns, tapTicks, across, (tap) => microseconds(tap).toFixed(1))),
    yaxis: axis("Power (dB)", ticks(rows, dbTicks, up, String)),
    annotations: [
      ...links[0].map((_, t) => ({ ...label, text: `Tx ${t + 1}`, x: t + fill / 2, y: 1, yref: "paper", yanchor: "bottom" })),
      ...links.map((_, r) => ({ ...label, text: `Rx ${r + 1}`, textangle: 90, x: 1, xref: "paper", xanchor: "left", y: rows - 1 - r + fill / 2 })),
    ],
  });
}

// Each column is one delay profile, in dB below its own peak, and is blank outside its window.
export function waterfall(id, columns) {
  const heard = columns.filter((column) => column.mean_profile_db);
  if (!heard.length) return draw(id, [], { xaxis: { visible: false }, yaxis: { visible: false } });
  const spacingS = heard[0].tap_spacing_s, originS = heard.at(-1).first_delay_s;
  const placed = columns.map(({ mean_profile_db: profile, first_delay_s: firstS }) => {
    const peak = Math.max(...(profile ?? []));
    return { first: Math.round((firstS - originS) / spacingS), levels: (profile ?? []).map((db) => db - peak) };
  });
  const strong = placed.flatMap(({ first, levels }) => levels.flatMap((db, tap) => (db > -WATERFALL_RANGE_DB ? first + tap : [])));
  const low = Math.max(strong.reduce((a, b) => Math.min(a, b)), -WATERFALL_REACH_TAPS) - 3;
  const high = Math.min(strong.reduce((a, b) => Math.max(a, b)), WATERFALL_REACH_TAPS) + 3;
  const taps = Array.from({ length: high - low + 1 }, (_, at) => low + at);
  return draw(id, [{
    type: "heatmap",
    x: columns.map((column) => column.elapsed_s),
    y: taps.map((tap) => (originS + tap * spacingS) * 1e6),
    z: taps.map((tap) => placed.map(({ first, levels }) => levels[tap - first] ?? null)),
    zmin: -WATERFALL_RANGE_DB, zmax: 0, colorscale: "Viridis",
    colorbar: { title: { text: "Below each peak (dB)", side: "right" }, thickness: 12 },
  }], { xaxis: axis("Time in the run (s)", { showgrid: false }), yaxis: axis("Delay (µs)", { showgrid: false }) });
}

export function scatter(id, locations, series) {
  const values = locations.flatMap((location) => Object.values(location.capacity));
  const range = values.length ? [Math.min(...values) - 0.5, Math.max(...values) + 0.5] : [0, 1];
  const models = Object.entries(series).filter(([name]) => name !== "measured").map(([name, style]) => ({
    name: style.label.replace("Weichselberger", "Weich."),
    x: locations.map((location) => location.capacity.measured),
    y: locations.map((location) => location.capacity[name]),
    text: locations.map((location) => asText(location.name)),
    mode: "markers",
    marker: { color: style.colour, symbol: `${style.marker}-open`, size: locations.length > 50 ? 5 : 9, line: { width: 2 } },
  }));
  const diagonal = { x: range, y: range, mode: "lines", line: { color: "#000", width: 1 }, showlegend: false, hoverinfo: "skip" };
  draw(id, [diagonal, ...models], {
    showlegend: true,
    xaxis: axis("Measured (bit/s/Hz)", { range }),
    yaxis: axis("Modelled (bit/s/Hz)", { range }),
  }, true);
}

export function positions(id, locations) {
  if (!locations.length) return;
  const origin = locations[0].position, metres = 111320;
  const east = ({ position }) => (((position.longitude_deg - origin.longitude_deg + 540) % 360) - 180) * metres * Math.cos((origin.latitude_deg * Math.PI) / 180);
  draw(id, [{
    x: locations.map(east),
    y: locations.map(({ position }) => (position.latitude_deg - origin.latitude_deg) * metres),
    text: locations.map((location) => asText(location.name)),
    mode: "markers",
    marker: {
      size: locations.length > 50 ? 8 : 14,
      symbol: locations.map((location) => (location.verdict.good ? "circle" : "x")),
      color: locations.map((location) => location.capacity.measured ?? null),
      colorscale: "Viridis",
      line: { color: "#000", width: 1 },
      colorbar: { title: { text: "bit/s/Hz", side: "right" }, thickness: 12 },
    },
  }], {
    xaxis: axis("East of the first location (m)"),
    yaxis: axis("North of it (m)", { scaleanchor: "x" }),
  }, true);
}

export function cdf(id, detail, series) {
  const traces = Object.entries(detail.cdf).map(([name, x]) => ({
    name: series[name].label, x, y: detail.cdf_percent, mode: "lines",
    line: { color: series[name].colour, dash: series[name].dash, width: 2.5 },
  }));
  draw(id, traces, { showlegend: true, xaxis: axis("Capacity (bit/s/Hz)"), yaxis: axis("Tensors below (%)") });
}

export function azimuth(id, spectra, name, title) {
  draw(id, [{
    type: "heatmap", x: spectra.tx_deg, y: spectra.rx_deg, z: spectra.power_db[name], zmin: -20, zmax: 0,
    zsmooth: "fast", colorscale: "Viridis", colorbar: { title: { text: "dB" }, thickness: 12 },
  }], {
    title: { text: title, font: { size: 15 } },
    margin: { l: 55, r: 10, t: 34, b: 45 },
    xaxis: axis("Tx azimuth (deg)"),
    yaxis: axis("Rx azimuth (deg)"),
  });
}
