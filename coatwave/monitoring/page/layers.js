// All layers at once: the map and the verdict of each, and a cross-section of the stack.
import { MapView } from "./map.js";
import { json } from "./requests.js";
import { badge, element } from "./tables.js";
import { byId, write } from "./words.js";

const [FLAGGED, FAILING] = ["#484e54", "#ff283c"];
const WORST_FIRST = ["fail", "undecided", "pass"];
const canvas = byId("section");

let tiles = [];
let section = null;
let row = null; // chosen by a click; else the monitor cuts through what fails

export const chosenRow = () => row;

export function layOutLayers(layout) {
  const names = layout.layers.length > 1 ? layout.layers.slice(0, -1) : []; // the last is the total
  row = null;
  tiles = names.map((name, index) => {
    const [tile, title, root, line] = ["div", "h3", "div", "div"].map((tag) => element(tag, ""));
    const map = new MapView(root, `layer-${index}-`);
    if (layout.shape) map.layOut(layout.shape, layout.regions);
    map.canvas.addEventListener("click", (event) => {
      const clicked = map.pixelOf(event)[1];
      row = clicked === row ? null : clicked;
    });
    line.className = "cut";
    map.canvas.after(line);
    tile.append(title, root);
    return { name, tile, title, map, line };
  });
  byId("layer-maps").replaceChildren(...tiles.map(({ tile }) => tile));
  clearLayers();
}

function showTitles(readings) {
  for (const { name, title } of tiles) {
    const verdict = WORST_FIRST.find((one) => readings.some((r) => r.layer === name && r.verdict === one));
    const label = element("bdi", name);
    label.style.setProperty("--colour", section?.bands.find((band) => band.name === name)?.colour ?? "transparent");
    title.replaceChildren(label, badge(verdict));
  }
}

export function clearLayers() {
  for (const { map } of tiles) map.clear("");
  section = null;
  showTitles([]);
  drawSection();
}

// What is no longer `wanted` when it arrives is dropped.
export async function drawLayers(readings, wanted) {
  const maps = tiles.map(({ map }, index) => map.load(`/page/map?view=thickness&index=${index}`, { unit: " µm", wanted }));
  const [cut] = await Promise.all([json(`/page/section${row === null ? "" : `?y=${row}`}`), ...maps]);
  if (!wanted()) return;
  if (!cut) clearLayers();
  section = cut;
  showTitles(readings);
  drawSection();
}

function drawSection() {
  write(byId("section-title"), section ? `Cross-section at y ${section.row}. Click a map to move it.` : "No current map");
  for (const { line, map } of tiles) {
    line.hidden = !section;
    if (section) line.style.top = `${(100 * (section.row + 0.5)) / map.canvas.height}%`;
  }
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * devicePixelRatio));
  Object.assign(canvas, { width, height });
  if (!section || !height) return;
  const pen = canvas.getContext("2d");
  const font = 0.85 * parseFloat(getComputedStyle(canvas).fontSize) * devicePixelRatio;
  const [left, base] = [4.5 * font, height - font / 2];
  const across = (x) => Math.round(left + (x * (width - left)) / section.bands[0].top.length);
  const up = (micrometres) => Math.round(base - (micrometres / section.height) * (base - font / 2));
  for (const { colour, bottom, top, flagged, failing } of section.bands) {
    top.forEach((value, x) => {
      pen.fillStyle = failing[x] ? FAILING : flagged[x] ? FLAGGED : colour;
      pen.fillRect(across(x), up(value), across(x + 1) - across(x), up(bottom[x]) - up(value));
    });
  }
  const decade = 10 ** Math.floor(Math.log10(section.height / 4));
  const step = [1, 2, 5, 10].map((size) => size * decade).find((size) => size >= section.height / 4);
  Object.assign(pen, { fillStyle: getComputedStyle(canvas).color, font: `${font}px sans-serif`, textAlign: "right", textBaseline: "middle" });
  for (let value = 0; value <= section.height; value += step) pen.fillText(`${+value.toPrecision(3)} µm`, left - font / 3, up(value));
}

new ResizeObserver(drawSection).observe(canvas);
