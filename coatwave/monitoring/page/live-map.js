// The map of the current result, and the value under the pointer.
import { chosenRow, clearLayers, drawLayers, layOutLayers } from "./layers.js";
import { MapView } from "./map.js";
import { json, repeat } from "./requests.js";
import { byId, press } from "./words.js";

const UNITS = { thickness: " µm", phase: "°", amplitude: " counts", camera: " counts" };
const HINT = "Point at the map for a value";
const map = new MapView(byId("live-map"));

let layout = null;
let latest = null;
let view = "thickness";
let drawn = null;
let read = null;
let offered = null;
const chosen = {}; // the name of the layer or frequency, for each view

function choices() {
  if (view === "thickness") return layout.layers;
  return view === "camera" || view === "layers" ? [] : (latest?.frequencies_hz ?? []).map((f) => `${+f.toPrecision(5)} Hz`);
}

function offerChoices() {
  const names = choices();
  const select = byId("choice");
  select.hidden = !names.length;
  if (offered === JSON.stringify([view, names])) return;
  offered = JSON.stringify([view, names]);
  select.replaceChildren(...names.map((name) => new Option(name, name)));
  select.value = names.includes(chosen[view]) ? chosen[view] : names.at(view === "thickness" ? -1 : 0);
}

const query = () => `view=${view}&index=${Math.max(byId("choice").selectedIndex, 0)}`;
const wanted = () => (latest?.valid && !byId("live").hidden ? `${latest.sequence} ${query()} ${chosenRow()}` : null);

async function draw() {
  const [key, part] = [wanted(), latest?.first_sequence];
  if (key === null || key === drawn) return;
  const samePart = () => wanted() !== null && latest.first_sequence === part;
  if (view === "layers") {
    await drawLayers(latest.readings, samePart);
    if (samePart()) drawn = key;
    return;
  }
  const found = await map.load(`/page/map?${query()}`, { unit: UNITS[view], thermal: view === "camera", wanted: samePart });
  if (!samePart()) return;
  drawn = key;
  if (!found) map.clear(latest.notes.at(-1) ?? "No current map");
}

async function readPointer() {
  const place = wanted() === null ? null : map.pointer;
  const key = place && `${wanted()} ${place}`;
  if (key === read) return;
  const found = place && (await json(`/page/pixel?${query()}&x=${place[0]}&y=${place[1]}`));
  byId("pointer").textContent = found ? `${found.text} at x ${place[0]}, y ${place[1]}` : HINT;
  byId("pointer").classList.toggle("found", Boolean(found));
  read = key;
}

export function layOutMap(newLayout) {
  layout = newLayout;
  if (layout.shape) map.layOut(layout.shape, layout.regions);
  layOutLayers(layout);
  drawn = null;
  const [all, thickness] = byId("views").children;
  all.hidden = layout.layers.length < 2;
  if (!all.hidden || view === "layers") showView(all.hidden ? thickness : all);
}

function showView(button) {
  view = button.dataset.view;
  press(byId("views"), button);
  byId("layers").hidden = view !== "layers";
  byId("live-map").hidden = view === "layers";
  if (layout) offerChoices();
}

// `state` is null while the monitor does not answer.
export function showMap(state) {
  if (!state?.valid || state.first_sequence !== latest?.first_sequence) {
    map.clear("No current map");
    clearLayers();
    drawn = null;
  }
  latest = state;
  if (layout) offerChoices();
}

for (const button of byId("views").children) button.addEventListener("click", () => showView(button));
byId("choice").addEventListener("change", (event) => (chosen[view] = event.target.value));
byId("pointer").textContent = HINT;
repeat(draw, 60);
repeat(readPointer, 60);
