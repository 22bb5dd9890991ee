// The map, its colour bar, the regions' outlines and the value under the pointer.
import { json, repeat, request } from "./requests.js";

const UNITS = { thickness: " µm", phase: "°", amplitude: " counts", camera: " counts" };
const HINT = "Point at the map for a value";
const byId = (id) => document.getElementById(id);
const canvas = byId("map");

let layout = null;
let latest = null;
let view = "thickness";
let pointer = null;
let drawn = null;
let read = null;
let offered = null;
const chosen = {}; // the name of the layer or frequency, for each view

function choices() {
  if (view === "thickness") return layout.layers;
  return view === "camera" ? [] : (latest?.frequencies_hz ?? []).map((f) => `${+f.toPrecision(5)} Hz`);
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
const wanted = () => (latest?.valid ? `${latest.sequence} ${query()}` : null);

function clear(reason) {
  canvas.getContext("2d").clearRect(0, 0, canvas.width, canvas.height);
  byId("no-map").hidden = false;
  byId("no-map").textContent = reason;
  byId("ticks").replaceChildren();
}

// As many labels as give the roundest numbers.
function ticks(low, high, unit) {
  const digits = (parts) => ((high - low) / parts).toExponential(5).replace(/0*e.*/, "").length;
  const [parts] = [4, 5, 3, 6].sort((a, b) => digits(a) - digits(b));
  return Array.from({ length: parts + 1 }, (_, index) => {
    const label = document.createElement("span");
    label.textContent = `${+(low + (index / parts) * (high - low)).toPrecision(5)}${index === parts ? unit : ""}`;
    return label;
  });
}

async function draw() {
  const [key, kind] = [wanted(), view];
  if (key === null || key === drawn) return;
  const answer = await request(`/page/map?${query()}`, {}, 10000);
  const picture = answer.status === 200 && (await createImageBitmap(await answer.blob()));
  if (wanted() === null) return;
  drawn = key;
  if (!picture) return clear(latest.notes.at(-1) ?? "No current map");
  [canvas.width, canvas.height] = [picture.width, picture.height];
  canvas.getContext("2d").drawImage(picture, 0, 0);
  picture.close();
  byId("no-map").hidden = true;
  byId("bar").dataset.view = kind;
  const [low, high] = JSON.parse(answer.headers.get("x-scale"));
  byId("ticks").replaceChildren(...ticks(low, high, UNITS[kind]));
}

async function readPointer() {
  const place = wanted() === null ? null : pointer;
  const key = place && `${wanted()} ${place}`;
  if (key === read) return;
  const found = place && (await json(`/page/pixel?${query()}&x=${place[0]}&y=${place[1]}`));
  byId("pointer").textContent = found ? `${found.text} at x ${place[0]}, y ${place[1]}` : HINT;
  byId("pointer").classList.toggle("found", Boolean(found));
  read = key;
}

function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return byId("outlines").appendChild(element);
}

function outline({ rectangle, circle, polygon }) {
  if (polygon) return shape("polygon", { points: polygon.map(([x, y]) => [x + 0.5, y + 0.5]).join(" ") });
  if (circle) return shape("circle", { cx: circle[0] + 0.5, cy: circle[1] + 0.5, r: circle[2] + 0.5 });
  const [x, y, width, height] = rectangle;
  return shape("rect", { x, y, width, height });
}

export function layOutMap(newLayout) {
  layout = newLayout;
  const [height, width] = layout.shape;
  const size = Math.max(width, height) / 30;
  byId("frame").style.setProperty("--shape", width / height);
  byId("outlines").setAttribute("viewBox", `0 0 ${width} ${height}`);
  byId("outlines").replaceChildren();
  for (const region of layout.regions) {
    const element = outline(region);
    element.classList.add("outline");
    const box = element.getBBox();
    const y = box.y > 1.4 * size ? box.y - 0.4 * size : box.y + 1.1 * size;
    shape("text", { x: box.x + box.width / 2, y, "font-size": size }).textContent = region.name;
  }
}

// `state` is null while the monitor does not answer.
export function showMap(state) {
  latest = state;
  if (layout) offerChoices();
  if (!latest?.valid) {
    clear("No current map");
    drawn = null;
  }
}

for (const button of byId("views").children) {
  button.addEventListener("click", () => {
    view = button.dataset.view;
    for (const other of byId("views").children) other.ariaPressed = String(other === button);
    if (layout) offerChoices();
  });
}
byId("choice").addEventListener("change", (event) => (chosen[view] = event.target.value));
for (const name of ["pointermove", "pointerdown"]) {
  canvas.addEventListener(name, (event) => {
    const pixel = (offset, shown, size) => Math.min(Math.max(Math.floor((offset / shown) * size), 0), size - 1);
    pointer = [
      pixel(event.offsetX, canvas.clientWidth, canvas.width),
      pixel(event.offsetY, canvas.clientHeight, canvas.height),
    ];
  });
}
canvas.addEventListener("mouseleave", () => (pointer = null));
byId("pointer").textContent = HINT;
repeat(draw, 60);
repeat(readPointer, 60);
