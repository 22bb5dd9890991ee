// A map from pictures.py, with its colour bar and the outlines of regions. base.css styles it.
import { request } from "./requests.js";

const SVG = "http://www.w3.org/2000/svg";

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

function outline({ rectangle, circle, polygon }) {
  if (polygon) return ["polygon", { points: polygon.map(([x, y]) => [x + 0.5, y + 0.5]).join(" ") }];
  if (circle) return ["circle", { cx: circle[0] + 0.5, cy: circle[1] + 0.5, r: circle[2] + 0.5 }];
  const [x, y, width, height] = rectangle;
  return ["rect", { x, y, width, height }];
}

// Left, top and right. Not from getBBox, which is empty while the map is hidden.
function extent({ rectangle, circle, polygon }) {
  if (circle) return [circle[0] - circle[2], circle[1] - circle[2], circle[0] + circle[2]];
  if (rectangle) return [rectangle[0], rectangle[1], rectangle[0] + rectangle[2]];
  const [xs, ys] = [0, 1].map((axis) => polygon.map((corner) => corner[axis]));
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs)];
}

export class MapView {
  pointer = null; // [x, y] in pixels of the image
  #parts = {};

  // Fills `root`. The parts' ids begin with `prefix`, so that a page can have several maps.
  constructor(root, prefix = "") {
    const add = (parent, name, element = document.createElement("div")) => {
      element.id = prefix + name;
      element.classList.add(name);
      return (this.#parts[name] = parent.appendChild(element));
    };
    root.classList.add("map-view");
    const frame = add(add(root, "stage"), "frame");
    this.canvas = add(frame, "map", document.createElement("canvas"));
    Object.assign(this.canvas, { role: "img", ariaLabel: "Map" });
    add(frame, "outlines", document.createElementNS(SVG, "svg")).ariaHidden = "true";
    add(frame, "no-map");
    add(root, "bar");
    add(root, "ticks");
    for (const name of ["pointermove", "pointerdown"]) {
      this.canvas.addEventListener(name, (event) => (this.pointer = this.pixelOf(event)));
    }
    this.canvas.addEventListener("mouseleave", () => (this.pointer = null));
  }

  pixelOf(event) {
    const pixel = (offset, shown, size) => Math.min(Math.max(Math.floor((offset / shown) * size), 0), size - 1);
    const { clientWidth, clientHeight, width, height } = this.canvas;
    return [pixel(event.offsetX, clientWidth, width), pixel(event.offsetY, clientHeight, height)];
  }

  // Each region has a name, and a rectangle, circle or polygon as in a recipe.
  layOut([height, width], regions) {
    const { frame, outlines } = this.#parts;
    const size = Math.max(width, height) / 30;
    const shape = (tag, attributes) => {
      const element = document.createElementNS(SVG, tag);
      for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
      return outlines.appendChild(element);
    };
    frame.style.setProperty("--shape", width / height);
    outlines.setAttribute("viewBox", `0 0 ${width} ${height}`);
    outlines.replaceChildren();
    for (const region of regions) {
      shape(...outline(region)).classList.add("outline");
      const [left, top, right] = extent(region);
      const y = top > 1.4 * size ? top - 0.4 * size : top + 1.1 * size;
      shape("text", { x: (left + right) / 2, y, "font-size": size }).textContent = region.name;
    }
  }

  clear(reason) {
    this.canvas.getContext("2d").clearRect(0, 0, this.canvas.width, this.canvas.height);
    Object.assign(this.#parts["no-map"], { hidden: false, textContent: reason });
    this.#parts.ticks.replaceChildren();
  }

  // Says whether it drew. A picture that is no longer `wanted` when it arrives is dropped.
  async load(path, { unit, thermal = false, wanted = () => true }) {
    const answer = await request(path, {}, 10000);
    const picture = answer.status === 200 && (await createImageBitmap(await answer.blob()));
    if (!picture || !wanted()) return false;
    [this.canvas.width, this.canvas.height] = [picture.width, picture.height];
    this.#parts.frame.style.setProperty("--shape", picture.width / picture.height);
    this.canvas.getContext("2d").drawImage(picture, 0, 0);
    picture.close();
    this.#parts["no-map"].hidden = true;
    this.#parts.bar.classList.toggle("thermal", thermal);
    this.#parts.ticks.replaceChildren(...ticks(...JSON.parse(answer.headers.get("x-scale")), unit));
    return true;
  }
}
