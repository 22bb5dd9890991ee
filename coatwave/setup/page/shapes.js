// The geometry of regions, as a recipe writes them: { rectangle }, { circle } or { polygon }.
// Points are [x, y] in whole pixels, and `size` is the image's [width, height].

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const kindOf = (shape) => ["rectangle", "circle", "polygon"].find((kind) => shape[kind]);
export const numbersOf = (shape) => shape[kindOf(shape)].flat().join(", ");

export function between([x0, y0], [x1, y1]) {
  return { rectangle: [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0) + 1, Math.abs(y1 - y0) + 1] };
}

export function around([x, y], [x1, y1]) {
  return { circle: [x, y, Math.round(Math.hypot(x1 - x, y1 - y))] };
}

export function handles({ rectangle, circle, polygon }) {
  if (polygon) return polygon;
  if (circle) return [[1, 0], [0, 1], [-1, 0], [0, -1]].map(([i, j]) => [circle[0] + i * circle[2], circle[1] + j * circle[2]]);
  const [left, top, right, bottom] = [rectangle[0], rectangle[1], rectangle[0] + rectangle[2] - 1, rectangle[1] + rectangle[3] - 1];
  return [[left, top], [right, top], [right, bottom], [left, bottom]];
}

export function withHandleAt(shape, index, point) {
  if (shape.polygon) return { polygon: shape.polygon.with(index, point) };
  return shape.circle ? around(shape.circle, point) : between(handles(shape)[(index + 2) % 4], point);
}

// Left, top, right and bottom.
export function bounds(shape) {
  const [xs, ys] = [0, 1].map((axis) => handles(shape).map((point) => point[axis]));
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
}

export function contains(shape, [x, y]) {
  if (shape.circle) return Math.hypot(x - shape.circle[0], y - shape.circle[1]) <= shape.circle[2];
  if (shape.polygon) {
    // A ray from a point inside crosses the outline an odd number of times.
    const crossed = shape.polygon.filter(([x0, y0], index) => {
      const [x1, y1] = shape.polygon.at(index - 1);
      return y0 > y !== y1 > y && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0);
    });
    return crossed.length % 2 === 1;
  }
  const [left, top, right, bottom] = bounds(shape);
  return left <= x && x <= right && top <= y && y <= bottom;
}

function mapped(shape, place, scale = 1) {
  if (shape.polygon) return { polygon: shape.polygon.map(place) };
  if (shape.circle) return { circle: [...place(shape.circle), Math.floor(shape.circle[2] * scale)] };
  const [first, , opposite] = handles(shape).map(place);
  return between(first, opposite);
}

// As far as the image allows. Of a circle only the centre need stay inside.
export function moved(shape, [dx, dy], [width, height]) {
  const [left, top, right, bottom] = shape.circle ? [0, 1, 0, 1].map((axis) => shape.circle[axis]) : bounds(shape);
  const step = [Math.max(Math.min(dx, width - 1 - right), -left), Math.max(Math.min(dy, height - 1 - bottom), -top)];
  return mapped(shape, ([x, y]) => [x + step[0], y + step[1]]);
}

// Shrunk if it must be, and moved into the image.
export function fitted(shape, size) {
  const [left, top, right, bottom] = bounds(shape);
  const scale = clamp(Math.min((size[0] - 1) / (right - left), (size[1] - 1) / (bottom - top)), 0, 1);
  const shrunk = mapped(shape, ([x, y]) => [left + Math.floor((x - left) * scale), top + Math.floor((y - top) * scale)], scale);
  const [, , far, low] = bounds(shrunk);
  return moved(shrunk, [Math.min(0, size[0] - 1 - far), Math.min(0, size[1] - 1 - low)], size);
}
