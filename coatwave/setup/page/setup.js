// The set-up page. Its requests for the state are also what lets the source stay on.
import { Drawing } from "./drawing.js";
import { MapView } from "./map.js";
import { $, fill, make, paragraphs, say, showAim, showMeasuring, showRegions, showSaving, showTest, whenChanged } from "./panels.js";
import { json, post, repeat } from "./requests.js";
import { kindOf, numbersOf } from "./shapes.js";

const POLL_MS = 250;
const SOURCES = { on: "● Source ON", off: "○ Source off", unknown: "⚠ Source unknown", "not connected": "Not connected", "no generator": "No generator" };
const LOST = "coatwave does not answer. If it still runs, it turns the source off by itself.";

const page = Math.random().toString(36).slice(2);
const all = (selector) => [...document.querySelectorAll(selector)];
const view = new MapView($("view"));
const drawing = new Drawing(view, placed);
let state = null;
let [step, tool, shown] = ["aim", "rectangle", "live"];
let [refusal, lost, finished] = ["", false, false];
let [asked, answered] = [0, 0];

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
  $("source").dataset.source = over ? "" : state?.source;
  say("source", over ? SOURCES["not connected"] : SOURCES[state?.source]);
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
  "test-form": () => send("test", { page, power: $("power").value }),
  "limits-form": () => send("limits", { min: $("min").value, max: $("max").value }),
};
const buttons = {
  stop: () => send("stop", {}),
  accept: () => send("accept", { page, declined: all("#proposals input:not(:checked)").map((box) => box.name).join(" ") }),
  reference: () => send("reference", { page }),
  part: async () => {
    const typed = ["min", "max"].some((key) => state.limits && $(key).value !== state.limits[key]);
    if (!typed || (await forms["limits-form"]())) await send("part", { page });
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
addEventListener("keydown", (event) => event.key === "Escape" && state?.job && buttons.stop());
addEventListener("pagehide", () => navigator.sendBeacon(`${location.origin}/api/leave`, JSON.stringify({ page })));

render();
repeat(refresh, POLL_MS);
repeat(showPicture, POLL_MS / 2);
