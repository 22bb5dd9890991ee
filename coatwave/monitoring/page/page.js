// Names and part ids only ever go into textContent, so that they stay text.
import { layOutMap, showMap } from "./map.js";
import { json, repeat, request } from "./requests.js";
import { drawTrend } from "./trend.js";

const TREND_RESULTS = 300;
const VERDICTS = { pass: "✓ PASS", fail: "✕ FAIL", undecided: "? UNDECIDED" };
const byId = (id) => document.getElementById(id);
const keyOf = (reading) => JSON.stringify([reading.region, reading.layer]);

let layout = null;
let latest = null;
let results = [];
let cards = new Map();

// Screen readers announce every change of a status, so equal text is left alone.
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function names(readings) {
  const named = readings.map((r) => (layout.layers.length > 1 ? `${r.region} (${r.layer})` : r.region));
  return named.slice(0, 4).join(", ") + (named.length > 4 ? ` and ${named.length - 4} more` : "");
}

function whyUndecided(reading) {
  if (reading.flags.length) return reading.flags.join(", ").replaceAll("_", " ");
  return reading.sound_share < layout.least_sound ? `only ${Math.floor(100 * reading.sound_share)} % of pixels sound` : "";
}

// The look, the headline and the detail.
function banner(state) {
  const disarmed = layout.laser ? " The laser is disarmed: restart the monitor at its console." : "";
  if (state.state === "fault") return ["fault", "⚠ FAULT", state.fault + disarmed];
  if (state.state === "stale") return ["stale", "⚠ STALE", "The next result is overdue. Nothing here is current."];
  if (state.state === "stopped") return ["idle", "■ STOPPED", `Nothing is being measured.${disarmed}`];
  if (state.state === "stopping") return ["idle", "STOPPING", "Turning the source off."];
  if (state.state === "starting") return ["idle", "STARTING", "Connecting to the camera and the source."];
  if (!state.valid && state.state === "waiting") return ["idle", "READY", "Waiting for a part. A trigger turns the source on."];
  if (!state.valid) return ["idle", "MEASURING", "Waiting for the result."];
  const concerned = state.readings.filter((reading) => reading.verdict === state.verdict);
  if (state.verdict === "fail") return ["fail", VERDICTS.fail, `Out of tolerance: ${names(concerned)}`];
  if (state.verdict === "undecided") {
    const reasons = new Set(concerned.map((reading) => whyUndecided(reading) || "too close to a limit"));
    return ["undecided", VERDICTS.undecided, `${names(concerned)}: ${[...reasons].join("; ")}`];
  }
  if (state.verdict === null) {
    return ["idle", state.state === "waiting" ? "MEASURED" : "MEASURING", "The recipe has no tolerances, so there is no verdict."];
  }
  const drifting = state.readings.filter((reading) => reading.drift);
  if (state.alarm) return ["pass", VERDICTS.pass, "Back within tolerance. The alarm ends if it stays so."];
  return ["pass", VERDICTS.pass, drifting.length ? `Nearing a limit: ${names(drifting)}` : "Within tolerance"];
}

function showBanner(look, headline, detail) {
  byId("banner").dataset.look = look;
  write(byId("headline"), headline);
  write(byId("detail"), detail);
  document.title = `${headline} · coatwave monitor`;
}

function showSource(source) {
  byId("source").dataset.source = source;
  write(byId("source"), { on: "● Source ON", off: "○ Source off", unknown: "⚠ Source unknown" }[source]);
}

function limitsText({ min_um: min, max_um: max }) {
  if (min === null) return max === null ? "" : `at most ${max} µm`;
  return max === null ? `at least ${min} µm` : `${min} to ${max} µm`;
}

function showCard(card, reading, valid) {
  const part = (name) => card.querySelector(`.${name}`);
  const { thickness_um: value, std_um: std } = reading;
  const shown = valid && value !== null && std !== null;
  const places = shown ? Math.min(Math.max(-Math.floor(Math.log10(std)), 0), 2) : 0;
  write(part("value"), shown ? value.toFixed(places) : "–");
  write(part("std"), shown ? `± ${Math.max(std, 0.01).toFixed(places)} µm` : "");
  const flagged = valid && whyUndecided(reading);
  const verdict = valid ? VERDICTS[reading.verdict] ?? (flagged ? "? FLAGGED" : "") : "NOT CURRENT";
  write(part("verdict"), verdict);
  part("verdict").dataset.look = valid ? reading.verdict ?? "undecided" : "idle";
  write(part("warning"), valid && reading.alarm ? "⚠ ALARM" : valid && reading.drift ? "△ DRIFT" : "");
  write(part("remark"), flagged || limitsText(reading));
}

function show(state) {
  showBanner(...banner(state));
  showSource(state.source);
  document.body.classList.toggle("valid", state.valid);
  byId("danger").hidden = state.source !== "unknown";
  byId("simulated").hidden = !state.simulated;
  byId("alarm").hidden = !(state.valid && (state.alarm || state.drift));
  byId("alarm").dataset.kind = state.alarm ? "alarm" : "drift";
  write(byId("alarm"), state.alarm ? "⚠ ALARM" : "△ DRIFT");
  write(byId("sequence"), state.sequence ? String(state.sequence) : "–");
  write(byId("age"), state.age_s === null ? "–" : `${Math.round(state.age_s)} s`);
  write(byId("part-id"), state.part_id ?? "");
  for (const element of document.querySelectorAll(".part")) element.hidden = !(state.valid && state.part_id);
  write(byId("notes"), state.notes.join(" "));
  byId("start").disabled = layout.laser || !["stopped", "fault"].includes(state.state);
  byId("trigger").disabled = state.state !== "waiting";
  for (const reading of state.readings) showCard(cards.get(keyOf(reading)), reading, state.valid);
  showMap(state);
}

function showSilence() {
  showBanner("stale", "⚠ NO CONNECTION", "The monitor does not answer. Nothing here is current.");
  showSource("unknown");
  document.body.classList.remove("valid");
  for (const element of [byId("alarm"), ...document.querySelectorAll(".part")]) element.hidden = true;
  byId("start").disabled = byId("trigger").disabled = true;
  write(byId("age"), "–");
  write(byId("notes"), "");
  for (const reading of latest?.readings ?? []) showCard(cards.get(keyOf(reading)), reading, false);
  showMap(null);
}

function layOut(newLayout, state) {
  layout = newLayout;
  write(byId("recipe"), layout.recipe);
  byId("part-form").hidden = !layout.triggered;
  const judgedFirst = [...state.readings].sort((a, b) => (a.verdict === null) - (b.verdict === null));
  cards = new Map(
    judgedFirst.map((reading) => {
      const card = byId("card").content.firstElementChild.cloneNode(true);
      card.querySelector(".region").textContent = reading.region;
      card.querySelector(".layer").textContent = reading.layer;
      return [keyOf(reading), card];
    }),
  );
  byId("readings").replaceChildren(...cards.values());
  results = [];
  if (layout.shape) layOutMap(layout);
}

let answered = false;
async function poll() {
  try {
    const state = await json("/api/latest");
    // After a silence, another monitor may have taken over the address.
    if (!answered || !layout.shape) layOut(await json("/page/layout"), state);
    show((latest = state));
    answered = true;
  } catch {
    answered = false;
    showSilence();
  }
}

function drawTrends() {
  const series = new Map([...cards.keys()].map((key) => [key, []]));
  for (const result of results.filter((result) => result.simulated === latest.simulated)) {
    for (const reading of result.readings) {
      series.get(keyOf(reading))?.push({
        time: Date.parse(result.time),
        value: reading.thickness_um,
        std: reading.std_um,
        average: reading.average_um,
        sound: reading.thickness_um !== null && !whyUndecided(reading),
        failed: reading.verdict === "fail",
      });
    }
  }
  for (const reading of latest?.readings ?? []) {
    drawTrend(cards.get(keyOf(reading)).querySelector("canvas"), series.get(keyOf(reading)), reading);
  }
}

async function followHistory() {
  const last = results.at(-1)?.sequence;
  if (!answered || last >= latest.sequence) return;
  const near = latest.sequence - last < TREND_RESULTS;
  const more = await json(`/api/history?limit=${TREND_RESULTS}${near ? `&after=${last}` : ""}`);
  results = [...(near ? results : []), ...more].slice(-TREND_RESULTS);
  drawTrends();
}

let refusalTimer;
async function command(name, body) {
  let refusal = "";
  try {
    const answer = await request(`/api/${name}`, { method: "POST", body: JSON.stringify(body) }, 8000);
    if (!answer.ok) refusal = (await answer.json()).error;
  } catch {
    refusal = `The monitor did not answer the request to ${name}.`;
  }
  write(byId("refusal"), refusal);
  byId("refusal").hidden = !refusal;
  clearTimeout(refusalTimer);
  refusalTimer = setTimeout(() => (byId("refusal").hidden = true), 10000);
}

byId("start").addEventListener("click", () => command("start"));
byId("stop").addEventListener("click", () => command("stop"));
byId("part-form").addEventListener("submit", (event) => {
  event.preventDefault();
  command("trigger", { part_id: byId("part").value });
  byId("part").select(); // a barcode reader types the next id over this one
});
new ResizeObserver(drawTrends).observe(byId("readings"));
repeat(poll, 250);
repeat(followHistory, 300);
