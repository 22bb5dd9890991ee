// The set-up page. Its requests for the state are also what lets the source stay on.
import { Drawing } from "./drawing.js";
import { MapView } from "./map.js";
import { $, fill, make, paragraphs, say, showAim, showMeasuring, showRegions, showSaving, showTest, whenChanged } from "./panels.js";
import { json, post, repeat } from "./requests.js";
import { kindOf, numbersOf } from "./shapes.js";

const POLL_MS = 250;
const SOURCES = { on: "● Source ON", "about to fire": "◐ Source may come on", off: "○ Source off", unknown: "⚠ Source unknown", "not connected": "Not connected", "no generator": "No generator" };
const LOST = "coatwave does not answer, so this page cannot tell whether the source is on. Check the source before you go near it.";
const PLACE_A_PART = "Put a part where it will be measured, and fill the image with it.";
const AIM_ADVICE = {
  off: `The source is off. ${PLACE_A_PART}`,
  on: "The source is ON. Keep away from the part until the measurement ends, or press Stop.",
  "about to fire": "A measurement is running, so the source can come on at any moment. Keep away from the part, or press Stop.",
};
const SOURCE_UNKNOWN = "coatwave cannot tell whether the source is on. Switch it off by hand before you place a part.";

const page = Math.random().toString(36).slice(2);
const all = (selector) => [...document.querySelectorAll(selector)];
const view = new MapView($("view"));
const drawing = new Drawing(view, placed);
let state = null;
let [step, tool, shown] = ["aim", "rectangle", "live"];
let [refusal, lost, finished] = ["", false, false];
let [asked, answered] = [0, 0];
let stops = 0; // how many this page has sent
let starting = 0; // requests for a job that are not yet answered

async function refresh() {
  if (finished) return;
  const number = ++asked;
  const answer = await json(`/api/state?page=${page}`).catch(() => null);
  if (number < answered) return;
  [answered, lost] = [number, !answer];
  if (answer?.aim) state = answer;
  render();
}

// Says whether it was accepted.
async function send(action, fields) {
  refusal = await post(`/api/${action}`, fields).then(() => "", (error) => error.message);
  await refresh();
  return !refusal;
}

// A job names the stops before it, so that the server refuses it if a later stop arrives first.
async function start(action, fields = {}, before = async () => true) {
  if (starting) return; // the second click of a double click
  const order = { page, stops, ...fields };
  starting++;
  render();
  if (await before()) await send(action, order);
  starting--;
  render();
}

const stop = () => send(`stop?page=${page}&stops=${++stops}`, {});

// Every word on the page about the source comes from here.
function sourceState() {
  if (finished) return "not connected";
  if (lost || !state) return "unknown";
  return state.source === "off" && starting ? "about to fire" : state.source;
}

async function placed({ name, patch }, shape) {
  if (patch) {
    if (await send("patch", { numbers: numbersOf(shape) })) tool = "rectangle";
    return render();
  }
  for (let number = 1; !name; number++) {
    if (!state.regions.some((region) => region.name === `region ${number}`)) name = `region ${number}`;
  }
  await send("region", { name, shape: kindOf(shape), numbers: numbersOf(shape) });
}

function views() {
  const layers = (state.part?.layers ?? []).map((name, index) => [`thickness?layer=${index}`, `Thickness: ${name}`]);
  return [["live", "Camera"], ...(state.findings ? [["light", "Light"]] : []), ...layers];
}

function render() {
  const over = lost || finished;
  const error = finished ? "The set-up has ended, and the rig is free. You can close this page." : lost ? LOST : refusal || state?.error;
  $("error").hidden = !error;
  say("error", error);
  const source = sourceState();
  $("source").dataset.source = source;
  say("source", SOURCES[source]);
  say("aim-advice", AIM_ADVICE[source] ?? SOURCE_UNKNOWN);
  for (const button of all("#steps button")) button.ariaPressed = button.dataset.go === step;
  for (const panel of all("[data-step]")) Object.assign(panel, { hidden: panel.dataset.step !== step, disabled: over || !state || Boolean(state.job) });
  if (!state) return;

  const { job } = state;
  document.body.toggleAttribute("data-simulated", state.simulated);
  $("simulated").hidden = !state.simulated;
  $("danger").hidden = !state.danger;
  $("reconnect").hidden = over || !(state.offline || state.source === "no generator");
  $("job").hidden = over || !job;
  const running = job && job.done < job.total;
  say("job-label", job && (running ? `${job.label}, ${Math.ceil(job.total - job.done)} s left` : job.total ? "Working it out" : job.label));
  if (running) $("progress").value = job.done / job.total;
  else $("progress").removeAttribute("value");
  fill("notes", state.notes, paragraphs("problem"));

  // A new result shows itself, and a missing patch has its tool ready.
  whenChanged("tested", state.findings, (found) => found && step === "test" && (shown = "light"));
  whenChanged("measured", state.part?.readings ?? null, (found) => found && step === "measure" && (shown = views().at(-1)[0]));
  whenChanged("unpatched", Boolean(state.patch.problem), (missing) => (tool = missing ? "patch" : "rectangle"));
  if (!views().some(([key]) => key === shown)) shown = "live";
  const choice = ([key, label]) => make("button", { ariaPressed: key === shown, onclick: () => ((shown = key), render()) }, label);
  fill("views", [views(), shown], () => views().map(choice));
  for (const button of all("[data-tool]")) button.ariaPressed = button.dataset.tool === tool;
  drawing.mode = over || job ? null : ({ aim: "ruler", draw: tool }[step] ?? null);
  drawing.show(state.camera.shape, state.regions, state.patch.rectangle);

  showAim(state, drawing.ruler);
  showRegions(state, send);
  showTest(state);
  showMeasuring(state);
  showSaving(state);
}

let drawn = null; // what the picture shows, if that does not change by itself

async function showPicture() {
  if (!state) return;
  const [key, live] = [shown, shown === "live"];
  const content = live ? null : JSON.stringify([key, state.findings, state.part?.readings]);
  if (content && content === drawn) return;
  drawn = null;
  if (live && (lost || finished || state.offline)) return view.clear("No image");
  if (live && state.job) return view.clear("The live image rests while the rig works");
  const unit = live ? (state.camera.kelvin ? " °C" : " counts") : key === "light" ? " %" : " µm";
  if (await view.load(`/api/picture/${key}`, { unit, thermal: !key.startsWith("thickness"), wanted: () => key === shown })) drawn = content;
}

function go(to) {
  [step, refusal] = [to, ""];
  if (step === "aim") shown = "live";
  document.querySelector("aside").scrollTop = 0;
  render();
}

const forms = {
  "exposure-form": () => send("exposure", { exposure: $("exposure").value }),
  "ruler-form": () => send("pixel-size", { points: drawing.ruler.flat().join(" "), length: $("length").value }),
  "test-form": () => start("test", { power: $("power").value }),
  "limits-form": () => send("limits", { min: $("min").value, max: $("max").value }),
};
const buttons = {
  stop,
  accept: () => start("accept", { declined: all("#proposals input:not(:checked)").map((box) => box.name).join(" ") }),
  reference: () => start("reference"),
  part: () => {
    const typed = ["min", "max"].some((key) => state.limits && $(key).value !== state.limits[key]);
    start("part", {}, async () => !typed || forms["limits-form"]());
  },
  save: () => send("save", { fingerprint: state.fingerprint }),
  reload: () => send("reload", {}),
  reconnect: () => send("reload", {}),
  finish: async () => {
    if (state.changes.length && !confirm("Finish without saving the changes?")) return;
    finished = await send("finish", {});
    render();
  },
};
for (const [id, act] of Object.entries(forms)) $(id).onsubmit = (event) => (event.preventDefault(), act());
for (const [id, act] of Object.entries(buttons)) $(id).onclick = act;
for (const button of all("[data-go]")) button.onclick = () => go(button.dataset.go);
for (const button of all("[data-tool]")) button.onclick = () => ((tool = button.dataset.tool), render());
$("timing").onchange = () => send("timing", { mode: $("timing").value });
view.canvas.addEventListener("pointerdown", render);
for (const name of ["pointermove", "mouseleave"]) {
  view.canvas.addEventListener(name, () => say("pointer", view.pointer && `x ${view.pointer[0]}, y ${view.pointer[1]}`));
}
addEventListener("keydown", (event) => event.key === "Escape" && stop(), { capture: true });
addEventListener("pagehide", () => navigator.sendBeacon(`${location.origin}/api/leave`, JSON.stringify({ page })));

render();
repeat(refresh, POLL_MS);
repeat(showPicture, POLL_MS / 2);
