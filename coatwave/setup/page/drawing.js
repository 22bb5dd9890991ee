// What the pointer does on the picture: the ruler of step 1, and the regions and patch of step 2.
import { around, between, contains, handles, moved, withHandleAt } from "./shapes.js";

const SVG = "http://www.w3.org/2000/svg";
const GRIP = 10; // screen pixels around a handle
const LEAST_DRAG = 4; // screen pixels; less is a click

export class Drawing {
  mode = null; // "ruler", or what is drawn: "rectangle", "circle", "polygon" or "patch"
  ruler = []; // up to two points
  #view;
  #placed;
  #marks = document.createElementNS(SVG, "svg");
  #size = [1, 1];
  #items = []; // { id, name, patch, shape }
  #corners = []; // of the polygon that is being drawn
  #pointer = null;
  #drag = null; // { item, from, shapeAt, shape }
  #painted = "";

  // `placed(item, shape)` hears of a finished drag. A new region's item has no id.
  constructor(view, placed) {
    [this.#view, this.#placed] = [view, placed];
    this.#marks.classList.add("marks");
    const { canvas } = view;
    canvas.parentNode.append(this.#marks);
    canvas.addEventListener("pointerdown", (event) => event.button === 0 && this.#press(event));
    canvas.addEventListener("pointermove", (event) => this.#move(event));
    canvas.addEventListener("pointercancel", () => (this.#drag = null));
    canvas.addEventListener("pointerup", async () => {
      const drag = this.#drag;
      if (!drag || drag.dropped) return;
      drag.dropped = true; // it stays in view until the answer is in
      if (drag.shape) await placed(drag.item, drag.shape);
      if (this.#drag === drag) this.#drag = null;
      this.#paint();
    });
    canvas.addEventListener("dblclick", () => this.#closePolygon());
    addEventListener("keydown", (event) => {
      if (!this.#corners.length || event.target.matches("input")) return;
      if (event.key === "Enter") this.#closePolygon();
      else if (event.key === "Backspace") this.#corners.pop();
      else if (event.key === "Escape") this.#corners = [];
      else return;
      event.preventDefault();
      this.#paint();
    });
  }

  show([height, width], regions, patch) {
    this.#size = [width, height];
    if (this.mode !== "polygon") this.#corners = [];
    this.#items = regions.map((region) => ({ id: region.id, name: region.name, shape: region }));
    if (patch) this.#items.push({ name: "patch", patch: true, shape: { rectangle: patch } });
    this.#paint();
  }

  get #zoom() {
    return this.#view.canvas.clientWidth / this.#size[0];
  }

  #press(event) {
    const from = this.#view.pixelOf(event);
    if (this.mode === "ruler") this.ruler = this.ruler.length === 1 ? [...this.ruler, from] : [from];
    else if (this.mode === "polygon" && (this.#corners.length || !this.#grip(from))) this.#addCorner(from);
    else if (this.mode) {
      this.#drag = { from, ...(this.#grip(from) ?? this.#fresh(from)) };
      this.#view.canvas.setPointerCapture(event.pointerId);
    }
    this.#paint();
  }

  #isNear([x, y], [x1, y1]) {
    return Math.hypot(x - x1, y - y1) * this.#zoom <= GRIP;
  }

  #addCorner(point) {
    const corners = this.#corners;
    if (corners.length > 2 && this.#isNear(point, corners[0])) this.#closePolygon();
    else if (!corners.length || !this.#isNear(point, corners.at(-1))) corners.push(point);
  }

  #closePolygon() {
    if (this.#corners.length > 2) this.#placed({ name: "" }, { polygon: this.#corners.splice(0) });
  }

  // The patch and polygon tools move no region, so that they can draw inside one.
  #grip(from) {
    const items = this.#items.filter((item) => item.patch || this.mode !== "patch").reverse();
    const near = (point) => this.#isNear(point, from);
    for (const item of items) {
      const index = handles(item.shape).findIndex(near);
      if (index >= 0) return { item, shapeAt: (to) => withHandleAt(item.shape, index, to) };
    }
    const item = this.mode === "polygon" ? null : items.find(({ shape }) => contains(shape, from));
    return item && { item, shapeAt: ([x, y]) => moved(item.shape, [x - from[0], y - from[1]], this.#size) };
  }

  #fresh(from) {
    const item = this.mode === "patch" ? { name: "patch", patch: true } : { name: "" };
    return { item, shapeAt: (to) => (this.mode === "circle" ? around : between)(from, to) };
  }

  #move(event) {
    const [drag, to] = [this.#drag, this.#view.pixelOf(event)];
    this.#pointer = to;
    if (this.#corners.length) this.#paint();
    else if (!drag || drag.dropped) {
      const held = this.mode && this.mode !== "ruler" && this.#grip(to);
      this.#view.canvas.style.cursor = held ? "move" : "";
    } else if (drag.shape || Math.hypot(to[0] - drag.from[0], to[1] - drag.from[1]) * this.#zoom >= LEAST_DRAG) {
      drag.shape = drag.shapeAt(to);
      this.#paint();
    }
  }

  #paint() {
    let items = this.#items;
    if (this.#drag?.shape) {
      const { item, shape } = this.#drag;
      items = [...items.filter((other) => other.id !== item.id || other.patch !== item.patch), { ...item, shape }];
    }
    const outline = this.#corners.length ? [...this.#corners, this.#pointer ?? this.#corners[0]] : [];
    const scene = JSON.stringify([items, outline, this.mode, this.ruler, this.#size, this.#zoom]);
    if (scene === this.#painted) return;
    this.#painted = scene;
    const [width, height] = this.#size;
    this.#view.layOut([height, width], items.map(({ name, shape }) => ({ ...shape, name })));
    this.#marks.setAttribute("viewBox", `-0.5 -0.5 ${width} ${height}`);
    this.#marks.replaceChildren();
    for (const { shape } of items.filter((item) => item.patch)) {
      const [x, y, w, h] = shape.rectangle;
      this.#mark("rect", { x: x - 0.5, y: y - 0.5, width: w, height: h, class: "patch" });
    }
    if (!this.mode) return;
    const points = this.mode === "ruler" ? this.ruler : [...items.flatMap(({ shape }) => handles(shape)), ...this.#corners];
    if (outline.length) this.#mark("polyline", { points: outline.join(" ") });
    if (this.mode === "ruler" && points.length === 2) {
      const [[x1, y1], [x2, y2]] = points;
      this.#mark("line", { x1, y1, x2, y2 });
    }
    const inside = points.filter(([x, y]) => x >= 0 && y >= 0 && x < width && y < height);
    for (const [cx, cy] of inside) this.#mark("circle", { cx, cy, r: GRIP / 2 / this.#zoom });
  }

  #mark(tag, attributes) {
    const element = this.#marks.appendChild(document.createElementNS(SVG, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  }
}
