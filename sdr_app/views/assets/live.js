// Follows the daemon and keeps the page up to date. Users' text only ever goes into textContent.
import * as plots from "./plots.js";

const STALE_S = 3;
const WATERFALL_COLUMNS = 300;
const COMPARED = ["kronecker", "structured", "weichselberger", "dominant", "rician"];
const SHORT = { Kronecker: "Kron.", Structured: "Struct.", Weichselberger: "Weich.", Dominant: "Dom." };
const $ = (id) => document.getElementById(id);
const state = { boot: "", revision: -1, live: {}, heardMs: performance.now(), connected: true, history: [], waterfall: [], locations: [], series: {}, shownId: null, detail: null };

const fixed = (value, digits = 2) => (value == null ? "-" : value.toFixed(digits));
const signed = (value) => (value == null ? "-" : (value <= -0.05 ? "-" : "+") + Math.abs(value).toFixed(1));

function make(tag, text, className) {
  const element = document.createElement(tag);
  if (text instanceof Node) element.append(text); else if (text != null) element.textContent = text;
  if (className) element.className = className;
  return element;
}

function row(cells, tag = "td") {
  const element = make("tr");
  element.append(...cells.map((cell) => make(tag, cell)));
  return element;
}

function fillTable(id, heading, rows, footer) {
  const body = make("tbody");
  body.append(...rows.map((cells) => (cells instanceof Node ? cells : row(cells))));
  $(id).replaceChildren(...(heading ? [make("thead", row(heading, "th"))] : []), body, ...(footer ? [make("tfoot", row(footer))] : []));
}

const fillList = (id, texts) => $(id).replaceChildren(...texts.map((text) => make("li", text)));

function showVerdict(id, verdict, final) {
  const word = verdict.good ? (final ? "✓ Good" : "Good so far") : "✗ Redo";
  $(id).className = `verdict ${verdict.good ? (final ? "good" : "") : "redo"}`;
  $(id).replaceChildren(make("strong", word), ...verdict.reasons.slice(0, 3).map((reason) => make("div", reason)));
}

// Plots take tens of milliseconds each. They are drawn one at a time with rests in between,
// so that they never hold up the numbers or take much of a core from the measurement.
const waitingPlots = new Map();
let resting = false;

function plotSoon(id, draw) {
  waitingPlots.set(id, draw);
  if (!resting) { resting = true; setTimeout(plotNext); }
}

async function plotNext() {
  const [next] = waitingPlots;
  if (!next) { resting = false; return; }
  waitingPlots.delete(next[0]);
  const start = performance.now();
  try {
    await next[1](next[0]);
  } finally {
    const measuring = snapshotAge() < 1;
    setTimeout(plotNext, measuring ? Math.min(10 * (performance.now() - start), 1500) : 0);
  }
}

const since = () => (performance.now() - state.heardMs) / 1000;
const snapshotAge = () => (state.live.snapshot ? state.live.snapshot.age_s + since() : Infinity);
const duration = (seconds) => (seconds < 120 ? `${seconds.toFixed(0)} s` : `${(seconds / 60).toFixed(0)} min`);

function showStaleness() {
  let text = "";
  if (!state.connected || since() > STALE_S) text = `Stale: no contact with the daemon for ${duration(since())}. Reconnecting.`;
  else if (state.live.snapshot && snapshotAge() > STALE_S) text = `Stale: the last snapshot was ${duration(snapshotAge())} ago.`;
  else if (state.live.status?.behind_s > STALE_S) text = `Stale: the readout is ${duration(state.live.status.behind_s)} behind the radio. Everything is recorded.`;
  // The bar is always there, so that the page does not jump under the operator's finger.
  $("stale").textContent = text || (state.live.snapshot ? "Live" : "Connected");
  document.body.classList.toggle("is-stale", Boolean(text));
}

function flag(id, text, alarming) {
  $(id).textContent = text;
  $(id).className = alarming ? "alarm" : "";
}

function showNow() {
  const { snapshot, status } = state.live;
  $("now").hidden = !snapshot;
  $("waiting").hidden = Boolean(snapshot);
  const lock = !status ? "No GPS (no radio)" : status.age_s > 5 ? `Last seen: ${status.lock}` : status.lock;
  if (!snapshot) {
    $("waiting").textContent = `Waiting for a snapshot.${status ? ` ${lock}.` : ""}`;
    return;
  }
  const stored = state.locations.find((location) => location.run_id === snapshot.run_id);
  $("capacity").textContent = fixed(snapshot.capacity);
  $("now-name").textContent = snapshot.name;
  $("now-snapshot").textContent = `snapshot ${snapshot.snapshot + 1}`;
  $("conditions").textContent = `at ${snapshot.system_snr_db} dB SNR`;
  showVerdict("verdict", (stored ?? snapshot).verdict, Boolean(stored));
  fillTable("chains", ["Chain", ...snapshot.level_dbfs.map((_, r) => `Rx ${r + 1}`)], [
    ["Level, dBFS", ...snapshot.level_dbfs.map((value) => fixed(value, 0))],
    ["SNR, dB", ...snapshot.snr_db.map((value) => fixed(value, 0))],
  ]);
  flag("lock", lock, status?.locked === false);
  flag("lost", `${(status?.lost_samples ?? 0).toLocaleString("en")} samples lost`, status?.lost_samples);
  flag("clipped", `${snapshot.clipped_samples.toLocaleString("en")} clipped`, snapshot.clipped_samples);
  flag("left-out", `${snapshot.left_out} of ${snapshot.periods} periods left out`, snapshot.left_out);
  if (snapshot.simulated) $("simulated").hidden = false;
  showSegment(snapshot.segment);
}

function showSegment(segment) {
  $("segment").hidden = $("waterfall-box").hidden = !segment;
  if (!segment) return;
  const seconds = (value) => Number(value.toFixed(4));
  $("segment-title").textContent = `Segment ${segment.number + 1}, from ${seconds(segment.start_s)} to ${seconds(segment.start_s + segment.length_s)} s`;
  fillTable("segment-figures", null, [
    ["Tensors so far", String(segment.tensors)],
    [segment.calibrated ? "Path gain" : "Gain as measured", segment.gain_db == null ? "-" : `${fixed(segment.gain_db, 1)} dB`],
    ["RMS delay spread", segment.rms_delay_s == null ? "-" : `${fixed(segment.rms_delay_s * 1e9, 0)} ns`],
  ]);
}

function plotNow() {
  if (!state.live.snapshot) return;
  plotSoon("profiles", (id) => plots.profiles(id, state.live.snapshot ?? {}));
  plotSoon("history", (id) => plots.history(id, state.history));
  if (state.live.snapshot.segment) plotSoon("waterfall", (id) => plots.waterfall(id, state.waterfall));
}

const currentLocations = () => state.locations.filter((location) => location.counts);

function locationRow(location) {
  const element = row([
    make("button", location.name, "name"),
    location.verdict.good ? "good" : make("span", "Redo", "mark-redo"),
    ...Object.keys(state.series).map((name) => fixed(location.capacity[name])),
    ...COMPARED.map((name) => signed(location.error_percent[name])),
  ]);
  element.dataset.runId = location.run_id;
  element.onclick = () => { window.location.hash = location.run_id; $("detail").scrollIntoView(); };
  return element;
}

function showLocations() {
  const locations = currentLocations(), usable = locations.filter((location) => location.tensors);
  const mean = (name) => {
    const errors = usable.map((each) => each.error_percent[name]).filter((error) => error != null);
    return errors.length ? errors.reduce((sum, error) => sum + Math.abs(error), 0) / errors.length : null;
  };
  const labels = Object.values(state.series).map((series) => SHORT[series.label] ?? series.label);
  $("finished").hidden = !locations.length;
  $("count").textContent = locations.length;
  if (locations.some((location) => location.simulated)) $("simulated").hidden = false;
  fillTable("locations", ["Location", "Verdict", ...labels, ...labels.slice(2).map((label) => `${label} %`)],
    [...locations].reverse().map(locationRow),
    ["Mean |error|", ...Array(1 + labels.length).fill(""), ...COMPARED.map((name) => fixed(mean(name), 1))]);
  const places = locations.flatMap((location) => location.segments?.map((segment) => ({ ...segment, name: location.name })) ?? location);
  const placed = places.filter((place) => place.position);
  $("positions-box").hidden = !placed.length;
  plotSoon("scatter", (id) => plots.scatter(id, usable, state.series));
  plotSoon("positions", (id) => plots.positions(id, placed));
}

function showRoute(route) {
  $("route").hidden = !route;
  if (!route) return;
  $("route-title").textContent = `Along the route: ${route.text}`;
  $("route-charts").replaceChildren(...route.images.map(({ source, caption }) => {
    const figure = make("figure", Object.assign(make("img"), { src: source, alt: caption }));
    figure.append(make("figcaption", caption));
    return figure;
  }));
}

function showDetail() {
  const { detail } = state;
  $("detail").hidden = !detail;
  if (!detail) return;
  $("detail-name").textContent = detail.name;
  $("note").textContent = detail.note;
  showVerdict("detail-verdict", detail.verdict, true);
  fillList("warnings", detail.warnings.filter((text) => !detail.verdict.reasons.slice(0, 3).includes(text)));
  showRoute(detail.route);
  $("numbers").hidden = !detail.models;
  if (!detail.models) return;
  $("detail-conditions").textContent = detail.conditions;
  fillTable("models", detail.models[0], detail.models.slice(1));
  fillTable("statistics", null, detail.statistics);
  fillList("azimuth-notes", detail.azimuth_notes);
  $("spectra").hidden = !detail.azimuth;
  const drawings = {
    cdf: (id) => plots.cdf(id, detail, state.series),
    "detail-profiles": (id) => plots.profiles(id, detail),
  };
  for (const name of Object.keys(detail.azimuth?.power_db ?? {})) {
    drawings[`azimuth-${name}`] = (id) => plots.azimuth(id, detail.azimuth, name, state.series[name === "full" ? "measured" : name].label);
  }
  for (const [id, draw] of Object.entries(drawings)) {
    plotSoon(id, () => { draw(id); $(id).style.visibility = ""; });
  }
}

async function get(route, query) {
  const response = await fetch(`page/${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(`${route}: ${response.status}`);
  return response.json();
}

// The chosen location is in the address, so that it survives a reload.
async function openChosen() {
  const chosen = state.locations.find((location) => `#${location.run_id}` === window.location.hash);
  const id = (chosen ?? state.locations.at(-1))?.run_id ?? null;
  $("follow").hidden = !chosen;
  for (const element of $("locations").querySelectorAll("tbody tr")) element.ariaSelected = String(element.dataset.runId === id);
  if (id === state.shownId) return;
  state.shownId = id;
  const detail = id && await get("location", { run_id: id }).catch(() => null);
  if (id !== state.shownId) return;
  state.detail = detail;
  if (!detail) state.shownId = null;
  // Until its turn comes, a plot would still show the previous location.
  for (const plot of $("detail").querySelectorAll(".plot")) plot.style.visibility = "hidden";
  showDetail();
}

async function poll() {
  const live = await get("live", { boot: state.boot, revision: state.revision });
  const restarted = live.boot !== state.boot;
  const sameRun = !restarted && live.snapshot?.run_id === state.live.snapshot?.run_id;
  const earlier = sameRun ? state.waterfall.filter((column) => column.elapsed_s < (live.waterfall[0]?.elapsed_s ?? Infinity)) : [];
  state.waterfall = [...earlier, ...live.waterfall].slice(-WATERFALL_COLUMNS);
  Object.assign(state, { live, heardMs: performance.now(), connected: true });
  const fresh = live.history.filter(([time]) => time > (state.history.at(-1)?.[0] ?? 0));
  state.history = [...state.history, ...fresh].slice(-1200);
  showNow();
  showStaleness();
  if (fresh.length) plotNow();
  if (restarted || live.locations !== state.locations.length) {
    // A new take can change which of the earlier ones count.
    const all = await get("locations", {});
    Object.assign(state, { locations: all.locations, series: all.series });
    $("campaign").textContent = all.campaign;
    document.title = `${all.campaign} - mimo-sounder`;
    showNow();
    showLocations();
    openChosen();
  }
  Object.assign(state, { boot: live.boot, revision: live.revision });
}

let width = innerWidth;
addEventListener("resize", () => {
  if (width === innerWidth) return;
  width = innerWidth;
  plotNow();
  showLocations();
  showDetail();
  openChosen();
});
addEventListener("hashchange", openChosen);
setInterval(showStaleness, 500);
plots.warmUp();
for (;;) {
  try {
    await poll();
  } catch {
    state.connected = false;
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}
