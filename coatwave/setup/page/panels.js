// The state as text and controls, one function a step. Every string goes in as text.
import { fitted, kindOf, numbersOf } from "./shapes.js";

export const $ = (id) => document.getElementById(id);
const VERDICTS = { pass: "✓ PASS", fail: "✕ FAIL", undecided: "? UNDECIDED" };
const shown = new Map();

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Only when `data` has changed, so that what is being typed or ticked stays.
export function whenChanged(key, data, update) {
  const text = JSON.stringify(data);
  if (shown.get(key) !== text) update(data);
  shown.set(key, text);
}

export const fill = (id, data, build) => whenChanged(id, data, () => $(id).replaceChildren(...build(data)));
export const say = (id, text) => fill(id, text, () => (text ? [text] : []));
export const paragraphs = (className) => (texts) => texts.map((text) => make("p", { className }, text));
const preset = (id, value) => whenChanged(id, value, () => ($(id).value = value));

let sharpest = 0;

export function showAim({ aim, camera, pixel_size_um }, ruler) {
  sharpest = Math.max(0.999 * sharpest, aim.focus ?? 0); // it fades, as the scene may have changed
  $("focus").value = aim.focus ? aim.focus / sharpest : 0;
  say("focus-value", aim.focus ? `${(100 * aim.focus).toFixed(1)}, best ${(100 * sharpest).toFixed(1)}` : "too little contrast");
  say("focus-hint", aim.focus ? "Turn the lens until the number is largest." : "Lay something warm with a sharp edge on the part, such as a card from your pocket.");
  const tallest = Math.max(...aim.histogram, 1);
  $("histogram").firstChild.setAttribute("d", `M0 1${aim.histogram.map((n) => `V${1 - Math.sqrt(n / tallest)}h1`).join("")}V1z`);
  const level = (counts) => (camera.kelvin ? `${(counts * camera.kelvin[0] + camera.kelvin[1] - 273.15).toFixed(1)} °C` : `${counts}`);
  say("lowest", level(aim.span[0]));
  say("highest", level(aim.span[1]));
  say("camera", `${camera.shape[1]} × ${camera.shape[0]} pixels, ${camera.frame_rate_hz} frames/s`);
  say("levels", aim.filled === null ? "saturation unknown" : `${Math.round(100 * aim.filled)} % of the range, ${(100 * aim.saturated).toFixed(1)} % saturated`);
  $("levels").className = aim.saturated > 0.01 ? "problem" : "";
  $("exposure-form").hidden = !camera.exposure_ms;
  preset("exposure", camera.exposure_ms);
  const across = (pixel_size_um * camera.shape[1]) / 1000;
  say("pixel-size", pixel_size_um ? `${+pixel_size_um.toPrecision(4)} µm; the image is ${+across.toPrecision(3)} mm wide` : "not known yet");
  const pixels = ruler.length === 2 && Math.hypot(ruler[0][0] - ruler[1][0], ruler[0][1] - ruler[1][1]);
  say("ruler-hint", ["Click both ends of a known length in the image.", "Now click the other end.", `That is ${(+pixels).toFixed(1)} pixels. How long is it?`][ruler.length]);
  $("set-length").disabled = ruler.length < 2;
}

export function showRegions({ regions, patch, camera }, send) {
  const row = (region) => {
    const { name, fits } = region;
    const place = (numbers) => send("region", { name, shape: kindOf(region), numbers });
    const field = (value, title, act) => make("input", { value, title, ariaLabel: title, onchange: async ({ target }) => (await act(target.value)) || (target.value = value) });
    const layout = { rectangle: "x, y, width, height", circle: "x, y, radius", polygon: "x, y of each corner" }[kindOf(region)];
    const bringIn = make("button", { onclick: () => place(numbersOf(fitted(region, camera.shape.toReversed()))) }, "Move it in");
    return make("div", { className: "region" },
      field(name, "Name", (to) => send("rename", { name, to })),
      field(numbersOf(region), layout, place),
      make("button", { title: "Remove it, and any tolerance of its own", ariaLabel: `Remove ${name}`, onclick: () => send("remove", { name }) }, "✕"),
      fits ? "" : make("p", { className: "problem" }, "It does not fit the image. ", bringIn));
  };
  fill("regions", regions, () => regions.map(row));
  preset("timing", patch.timing);
  $("patch-hint").hidden = patch.timing !== "patch";
  say("patch-problem", patch.problem && (patch.rectangle ? "The patch does not fit the image. Draw it again." : "Now drag over the patch in the image."));
}

export function showTest({ findings, proposals, obstacles, power_percent, reference_sample }) {
  for (const span of document.querySelectorAll(".sample")) span.textContent = reference_sample;
  preset("power", power_percent);
  $("test").disabled = Boolean(obstacles.test);
  say("test-obstacle", obstacles.test);
  const finding = ([name, value, advice]) => make("tr", {}, make("th", {}, name), make("td", {}, value, make("p", { className: "problem" }, advice)));
  fill("findings", findings ?? [], (rows) => rows.map(finding));
  $("proposing").hidden = !proposals;
  const proposal = ({ key, title, now, proposed, reason, ticked }) => make("label", { className: "proposal" },
    make("input", { type: "checkbox", name: key, checked: ticked }),
    make("span", {}, `${title}: `, now && now !== proposed ? `${now} → ` : "", make("strong", {}, proposed)),
    make("span", { className: "quiet" }, reason));
  fill("proposals", proposals?.items ?? [], (items) => items.map(proposal));
  fill("plan-warnings", proposals?.warnings ?? [], paragraphs("quiet"));
  $("proposals").inert = $("accept").disabled = Boolean(proposals?.accepted);
  say("to-measure", proposals && !proposals.accepted ? "Measure without them →" : "Next: measure →");
  say("accept", proposals?.accepted ? "✓ In use" : "Use the ticked settings");
}

export function showMeasuring({ reference, part, limits, obstacles }) {
  const where = (file) => (file ? `Saved as ${file}.` : "It could not be saved.");
  $("reference").disabled = Boolean(obstacles.reference);
  $("part").disabled = Boolean(obstacles.part);
  say("reference-state", reference && (reference.current ? `✓ Taken. ${where(reference.file)}` : "The settings have changed since. Take it again."));
  say("part-obstacle", obstacles.reference);
  $("limits-form").hidden = !limits;
  for (const key of ["min", "max"]) preset(key, limits?.[key] ?? "");
  say("rule", limits?.rule);
  $("result").hidden = !part;
  if (!part) return;
  $("verdict").dataset.verdict = part.current ? part.verdict : "";
  say("verdict", part.current ? (VERDICTS[part.verdict] ?? "No tolerance, so no verdict") : "Settings changed: measure again");
  const reading = ({ region, layer, thickness, verdict, remark }) => make("tr", {},
    make("td", {}, `${region}, ${layer}`, make("p", { className: "quiet" }, remark)),
    make("th", {}, thickness),
    make("td", {}, (part.current && verdict) || ""));
  fill("readings", [part.readings, part.current], () => part.readings.map(reading));
  fill("remarks", [where(part.file), ...part.remarks], paragraphs("quiet"));
}

export function showSaving({ changes, next_command }) {
  const line = (text) => {
    const span = make("span", {}, text.startsWith("@") ? `line ${text.match(/\+(\d+)/)[1]}` : text);
    span.dataset.sign = text[0];
    return span;
  };
  fill("changes", changes, () => changes.flatMap(({ file, diff }) => [make("h3", {}, file), make("pre", {}, ...diff.map(line))]));
  say("save-step", changes.length ? "Save •" : "Save");
  say("save-state", changes.length ? "These lines will change. All else, comments too, stays as it is." : "✓ There is nothing left to save.");
  $("save").disabled = !changes.length;
  $("next-time").hidden = !next_command || changes.length > 0;
  say("command", next_command);
}
