// One reading over time, between its tolerance and control limits.
const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`);
const known = (value) => value !== null && value !== undefined;
const SHORTEST_MS = 30000;

function range(points, reading) {
  const values = points.filter((point) => point.sound).map((point) => point.value);
  values.push(...[reading.min_um, reading.max_um].filter(known));
  if (!values.length) return null;
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max(0.12 * (high - low), 0.01 * high);
  return [low - margin, high + margin];
}

// `points` have time (ms), value, scatter, average, sound and failed; oldest first.
export function drawTrend(canvas, points, reading) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const span = range(points, reading);
  if (!span || !width) return;
  const pen = canvas.getContext("2d");
  const em = 0.88 * parseFloat(style.fontSize);
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = `${em}px ${style.fontFamily}`;
  pen.textBaseline = "middle";

  const [left, right, top, bottom] = [0.4 * em, width - 3.2 * em, 0.3 * em, height - 1.4 * em];
  const end = points.at(-1)?.time ?? 0;
  const start = Math.min(points[0]?.time ?? 0, end - SHORTEST_MS);
  const x = (time) => left + ((time - start) / (end - start)) * (right - left - 0.5 * em);
  const y = (value) => bottom - ((value - span[0]) / (span[1] - span[0])) * (bottom - top);
  pen.fillStyle = colour("back");
  pen.fillRect(0, top, right, bottom - top);

  const stroke = (name, thickness, dashes, path) => {
    Object.assign(pen, { strokeStyle: colour(name), fillStyle: colour(name), lineWidth: thickness });
    pen.setLineDash(dashes);
    pen.beginPath();
    path();
    pen.stroke();
  };
  const labelled = [];
  const level = (value, name, thickness, dashes) => {
    if (!known(value)) return;
    stroke(name, thickness, dashes, () => (pen.moveTo(0, y(value)), pen.lineTo(right, y(value))));
    if (labelled.some((other) => Math.abs(other - y(value)) < em)) return;
    labelled.push(y(value));
    pen.fillText(+value.toPrecision(4), right + 0.4 * em, y(value));
  };
  for (const limit of [reading.min_um, reading.max_um]) level(limit, "limit", 2, []);
  for (const limit of [reading.control_min_um, reading.control_max_um]) level(limit, "warn", 1, [5, 5]);
  if (labelled.length < 2) {
    for (const share of [0.1, 0.9]) level(span[0] + share * (span[1] - span[0]), "quiet", 0.3, []);
  }

  pen.fillStyle = colour("quiet");
  for (const [time, align, at] of points.length ? [[start, "left", 0], [end, "right", right]] : []) {
    const date = new Date(time);
    const otherDay = date.toDateString() !== new Date().toDateString();
    pen.textAlign = align;
    pen.fillText(otherDay ? date.toLocaleString() : date.toLocaleTimeString(), at, height - 0.55 * em);
  }

  stroke("accent", 2.5, [], () => {
    points.forEach((point, index) => {
      if (point.sound) pen[points[index - 1]?.sound ? "lineTo" : "moveTo"](x(point.time), y(point.average));
    });
  });
  const size = 0.25 * em;
  for (const point of points) {
    const [across, up] = [x(point.time), y(point.value)];
    if (!point.sound) {
      // A mark on the floor: measured, but with no value to trust.
      stroke(point.failed ? "limit" : "quiet", 1.5, [], () => (pen.moveTo(across, bottom), pen.lineTo(across, bottom - 2 * size)));
      continue;
    }
    stroke(point.failed ? "limit" : "text", 1.5, [], () => {
      pen.moveTo(across, Math.max(y(point.value + 2 * point.scatter), top));
      pen.lineTo(across, Math.min(y(point.value - 2 * point.scatter), bottom));
      for (const side of point.failed ? [-size, size] : []) {
        pen.moveTo(across - size, up - side);
        pen.lineTo(across + size, up + side);
      }
    });
    if (!point.failed) pen.fillRect(across - 1.5, up - 1.5, 3, 3);
  }
}
