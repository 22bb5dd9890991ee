// The set-up page. Its requests for the state are also what lets the source stay on.
import { Drawing } from "./drawing.js";
import { $, all, button, fill, make, paragraphs, say, whenChanged } from "./elements.js";
import { Form, inTurn, sendAll, unsent } from "./forms.js";
import { regionList, toleranceList } from "./lists.js";
import { MapView } from "./map.js";
import { showAim, showFiles, showMeasuring, showSaving, showTest, showTiming } from "./panels.js";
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

const TOOL_HINTS = {
  rectangle: "Drag from one corner to the opposite one.",
  circle: "Drag from the centre to the edge.",
  polygon: "Click each corner. To finish, click the first corner again or press Enter. Backspace takes a corner back.",
  patch: "Drag over the patch, well inside its edges.",
};
// What the hatching and the grey mean in each picture.
const KEYS = {
  live: { hatched: "Saturated" },
  light: { grey: "No signal" },
  thickness: { hatched: "Outside the tolerance", grey: "No reliable thickness: bare, dark or too noisy" },
};

const page = Math.random().toString(36).slice(2);
const view = new MapView($("view"));
const drawing = new Drawing(view, placed);
let state = null;
let [step, tool, shown] = ["aim", "rectangle", "live"];
let [refusal, lost, finished] = ["", false, false];
let [asked, answered] = [0, 0];
let measured = {}; // the line on the image whose length was last accepted
let stops = 0; // how many this page has sent
let starting = false; // a request for a job is not yet answered

const lists = [regionList(send, act), toleranceList(send, act)];
const forms = {
  exposure: new Form("the exposure in step 1", { exposure: $("exposure") }, (typed) => send("exposure", typed)),
  timing: new Form("the timing in step 2", { mode: $("timing") }, (typed) => send("timing", typed)),
  length: new Form("the length in step 1", { length: $("length") }, async (typed) => {
    if (drawing.ruler.length < 2) return "Now click both ends of this length in the image.";
    const reason = await send("pixel-size", { points: drawing.ruler.flat().join(" "), ...typed });
    if (!reason) measured = { ruler: drawing.ruler, ...typed };
    render();
    return reason;
  }),
};
for (const [name, form] of Object.entries(forms)) $(`${name}-form`).after(form.problem);

async function refresh() {
  if (finished) return;
  const number = ++asked;
  const answer = await json(`/api/state?page=${page}`).catch(() => null);
  if (number < answered) return;
  [answered, lost] = [number, !answer];
  if (answer?.aim) state = answer;
  render();
}

// Gives the reason if it is refused.
async function send(action, fields) {
  const reason = await post(`/api/${action}`, fields).then(() => "", (error) => error.message);
  if (!reason) refusal = "";
  await refresh();
  return reason;
}

// For a button or a drag. It waits for what was typed before it, and says whether it was accepted.
async function act(action, fields = {}) {
  refusal = await inTurn(() => send(action, fields));
  render();
  return !refusal;
}

// A job names the stops before it, so that the server refuses it if a later stop arrives first.
async function start(action, fields = {}) {
  if (starting || state.job) return; // the second click of a double click
  const order = { page, stops, ...fields };
  starting = true;
  render();
  await sendAll();
  if (unsent().length) refusal = `Nothing was started. First correct or discard what you typed for ${unsent().join(" and ")}.`;
  else await act(action, order);
  starting = false;
  render();
}

// It waits for nothing.
async function stop() {
  refusal = await send(`stop?page=${page}&stops=${++stops}`, {});
  render();
}

// Every word on the page about the source comes from here.
function sourceState() {
  if (finished) return "not connected";
  if (lost || !state) return "unknown";
  return state.source === "off" && starting ? "about to fire" : state.source;
}

async function placed({ id, patch }, shape) {
  if (!patch) return act("region", { id, shape: kindOf(shape), numbers: numbersOf(shape) });
  if (await act("patch", { numbers: numbersOf(shape) })) tool = "rectangle";
  render();
}

function views() {
  const layers = (state.part?.layers ?? []).map((name, index) => [`thickness?layer=${index}`, `Thickness: ${name}`]);
  return [["live", "Camera"], ...(state.findings ? [["light", "Light"]] : []), ...layers];
}

function render() {
  whenChanged("busy", Boolean(state?.job), () => (refusal = "")); // it was about the time before
  const over = lost || finished;
  const error = finished ? "The set-up has ended, and the rig is free. You can close this page." : lost ? LOST : refusal || state?.error;
  $("error").hidden = !error;
  say("error", error);
  const source = sourceState();
  $("source").dataset.source = source;
  say("source", SOURCES[source]);
  say("aim-advice", AIM_ADVICE[source] ?? SOURCE_UNKNOWN);
  for (const one of all("#steps button")) one.ariaPressed = one.dataset.go === step;
  for (const panel of all("[data-step]")) Object.assign(panel, { hidden: panel.dataset.step !== step, disabled: over || !state || Boolean(state.job) });
  if (!state) return;

  const { job } = state;
  document.body.toggleAttribute("data-simulated", state.simulated);
  Object.assign($("up-to"), { hidden: !state.up_to, textContent: `Up to ${state.up_to}` });
  $("simulated").hidden = !state.simulated;
  $("danger").hidden = !state.danger;
  $("reconnect").hidden = over || !(state.offline || state.source === "no generator");
  $("job").hidden = over || !job;
  const running = job && job.done < job.total;
  say("job-label", job && (running ? `${job.label}, ${Math.ceil(job.total - job.done)} s left` : job.total ? "Calculating the result" : job.label));
  if (running) $("progress").value = job.done / job.total;
  else $("progress").removeAttribute("value");
  fill("notes", state.notes, paragraphs("problem"));

  // A new result shows itself, and a missing patch has its tool ready.
  whenChanged("tested", state.findings, (found) => found && step === "test" && (shown = "light"));
  whenChanged("measured", state.part?.readings ?? null, (found) => found && step === "measure" && (shown = views().at(-1)[0]));
  whenChanged("unpatched", Boolean(state.patch.problem), (missing) => (tool = missing ? "patch" : "rectangle"));
  if (!views().some(([key]) => key === shown)) shown = "live";
  const choice = ([key, label]) => button(label, () => ((shown = key), render()), { ariaPressed: key === shown });
  fill("views", [views(), shown], () => views().map(choice));
  for (const one of all("[data-tool]")) one.ariaPressed = one.dataset.tool === tool;
  say("tool-hint", TOOL_HINTS[tool]);
  drawing.mode = over || job ? null : ({ aim: "ruler", draw: tool }[step] ?? null);
  drawing.show(state.camera.shape, state.regions, state.patch.rectangle);

  showAim(state, drawing.ruler);
  showKey();
  showFiles(state, (id, keep) => act("answer", { id, keep }));
  $("undo").disabled = over || Boolean(job) || !state.undo;
  say("undo", `↶ Undo ${state.undo ?? ""}`);
  for (const show of lists) show(state);
  forms.exposure.show({ exposure: String(state.camera.exposure_ms) });
  forms.timing.show({ mode: state.patch.timing });
  forms.length.show({ length: measured.ruler === drawing.ruler ? measured.length : "" });
  showTiming(state);
  showTest(state);
  showMeasuring(state);
  showSaving(state, unsent());
}

function showKey() {
  const entries = KEYS[shown.split("?")[0]];
  fill("key", entries, () => Object.entries(entries).map(([className, text]) => make("span", { className }, text)));
}

let drawn = null; // what the picture shows, if that does not change by itself

async function showPicture() {
  if (!state) return;
  const [key, live] = [shown, shown === "live"];
  const content = live ? null : JSON.stringify([key, state.findings, state.part?.readings]);
  if (content && content === drawn) return;
  drawn = null;
  if (live && (lost || finished || state.offline)) return view.clear("No image");
  if (live && state.job) return view.clear("There is no live image during a measurement");
  const unit = live ? (state.camera.kelvin ? " °C" : " counts") : key === "light" ? " %" : " µm";
  if (await view.load(`/api/picture/${key}`, { unit, thermal: !key.startsWith("thickness"), wanted: () => key === shown })) drawn = content;
}

function go(to) {
  [step, refusal] = [to, ""];
  if (step === "aim") shown = "live";
  document.querySelector("aside").scrollTop = 0;
  render();
}

const valuesOf = (...ids) => Object.fromEntries(ids.map((id) => [id, $(id).value]));
const buttons = {
  stop,
  undo: () => act("undo"),
  test: () => start("test", valuesOf("power")),
  accept: () => start("accept", { declined: all("#proposals input:not(:checked)").map((box) => box.name).join(" ") }),
  reference: () => start("reference"),
  part: () => start("part", valuesOf("part_id", "batch", "operator")),
  save: () => act("save", { fingerprint: state.fingerprint }),
  reconnect: () => act("reload"),
  finish: async () => {
    await sendAll();
    if ((state.changes.length || unsent().length) && !confirm("Some changes are not saved. Finish without them?")) return;
    finished = await act("finish");
    render();
  },
};
// The second click of a double click would undo two changes, or ask again for what is done.
for (const [id, press] of Object.entries(buttons)) $(id).onclick = (event) => (event.detail < 2 || id === "stop") && press();
for (const one of all("[data-go]")) one.onclick = () => go(one.dataset.go);
for (const one of all("[data-tool]")) one.onclick = () => ((tool = one.dataset.tool), render());
view.canvas.addEventListener("pointerdown", () => drawing.ruler.length === 2 && forms.length.commit());
view.canvas.addEventListener("pointerdown", render);
for (const name of ["pointermove", "mouseleave"]) {
  view.canvas.addEventListener(name, () => say("pointer", view.pointer && `x ${view.pointer[0]}, y ${view.pointer[1]}`));
}
addEventListener("keydown", (event) => event.key === "Escape" && stop(), { capture: true });
addEventListener("keydown", (event) => {
  const isUndo = (event.ctrlKey || event.metaKey) && event.key === "z" && !event.target.matches("input");
  if (isUndo && !$("undo").disabled) buttons.undo();
});
addEventListener("beforeunload", (event) => !finished && !state?.job && unsent().length && event.preventDefault());
addEventListener("pagehide", () => navigator.sendBeacon(`${location.origin}/api/leave`, JSON.stringify({ page })));

render();
repeat(refresh, POLL_MS);
repeat(showPicture, POLL_MS / 2);
