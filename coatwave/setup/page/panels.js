// The state as text and controls, one function a step. Every string goes in as text.
import { $, all, button, fill, make, paragraphs, say, whenChanged } from "./elements.js";

const VERDICTS = { pass: "✓ PASS", fail: "✕ FAIL", undecided: "? UNDECIDED" };
const preset = (id, value) => whenChanged(id, value, () => ($(id).value = value));

let sharpest = 0;

export function showAim({ aim, camera, pixel_size_um }, ruler) {
  sharpest = Math.max(0.999 * sharpest, aim.focus ?? 0); // it fades, as the scene may have changed
  $("focus").value = aim.focus ? aim.focus / sharpest : 0;
  say("focus-value", aim.focus ? `${(100 * aim.focus).toFixed(1)}, best ${(100 * sharpest).toFixed(1)}` : "too little contrast to judge");
  say("focus-hint", aim.focus ? "Turn the lens until the number is largest." : "Lay something warm with a sharp edge on the part, such as a card from your pocket.");
  const tallest = Math.max(...aim.histogram, 1);
  $("histogram").firstChild.setAttribute("d", `M0 1${aim.histogram.map((n) => `V${1 - Math.sqrt(n / tallest)}h1`).join("")}V1z`);
  const level = (counts) => (camera.kelvin ? `${(counts * camera.kelvin[0] + camera.kelvin[1] - 273.15).toFixed(1)} °C` : `${counts}`);
  say("lowest", level(aim.span[0]));
  say("highest", level(aim.span[1]));
  say("camera", `${camera.shape[1]} × ${camera.shape[0]} pixels, ${camera.frame_rate_hz} frames/s`);
  say("levels", aim.filled === null ? "the camera does not state its range" : `${Math.round(100 * aim.filled)} % of the range, ${(100 * aim.saturated).toFixed(1)} % saturated`);
  $("levels").className = aim.saturated > 0.01 ? "problem" : "";
  $("exposure-form").hidden = !camera.exposure_ms;
  const across = (pixel_size_um * camera.shape[1]) / 1000;
  say("pixel-size", pixel_size_um ? `${+pixel_size_um.toPrecision(4)} µm; the image is ${+across.toPrecision(3)} mm wide` : "not known yet");
  const pixels = ruler.length === 2 && Math.hypot(ruler[0][0] - ruler[1][0], ruler[0][1] - ruler[1][1]);
  say("ruler-hint", ["Click both ends of a known length in the image.", "Now click the other end.", `That is ${(+pixels).toFixed(1)} pixels. How long is it?`][ruler.length]);
}

export function showTiming({ patch }) {
  $("patch-hint").hidden = patch.timing !== "patch";
  say("patch-problem", patch.problem && (patch.rectangle ? "The patch does not fit the image. Draw it again." : "Now drag over the patch in the image."));
}

export function showTest({ findings, proposals, obstacles, power_percent, reference_sample }) {
  for (const span of all(".sample")) span.textContent = reference_sample;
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

export function showMeasuring({ reference, part, obstacles }) {
  const where = (file) => (file ? `Saved as ${file}.` : "It could not be saved.");
  $("reference").disabled = Boolean(obstacles.reference);
  $("part").disabled = Boolean(obstacles.part);
  say("reference-state", reference && (reference.current ? `✓ Taken. ${where(reference.file)}` : "The settings have changed since the reference was taken. Take it again."));
  say("part-obstacle", obstacles.reference || obstacles.part);
  $("result").hidden = !part;
  if (!part) return;
  $("verdict").dataset.verdict = part.current ? part.verdict : "";
  say("verdict", part.current ? (VERDICTS[part.verdict] ?? "No tolerance, so no verdict") : "The settings have changed. Measure again.");
  const reading = ({ region, layer, thickness, scatter, verdict, remark }) => make("tr", {},
    make("td", {}, `${region}, ${layer}`, make("p", { className: "quiet" }, remark)),
    make("th", {}, thickness, make("p", { className: "quiet" }, scatter && `scatter ${scatter} µm`)),
    make("td", {}, (part.current && verdict) || ""));
  fill("readings", [part.readings, part.current], () => part.readings.map(reading));
  fill("remarks", [part.labels && `${part.labels}.`, where(part.file), ...part.remarks], paragraphs("quiet"));
}

// `answer(id, side)` hears which side the user keeps.
export function showFiles({ unreadable, conflict }, answer) {
  $("unreadable").hidden = !unreadable;
  say("unreadable", unreadable && `A file on disk has a mistake. Until you correct it, nothing can be measured or saved.\n${unreadable}`);
  $("conflict").hidden = !conflict;
  const side = (name, title, action) => make("div", { className: name },
    make("strong", {}, title), ...paragraphs("")(conflict[name]),
    conflict.sides.includes(name) ? button(action, () => answer(conflict.id, name)) : "");
  fill("conflict", conflict, () => (conflict ? [
    ...paragraphs("")([conflict.text, conflict.reason]),
    side("page", "On this page", "Keep the page's version"),
    side("file", "In the file", "Keep the file's version"),
  ] : []));
}

// `unsent` names the fields whose text the server has not accepted.
export function showSaving({ changes, next_command, conflict, unreadable }, unsent) {
  const line = (text) => {
    const span = make("span", {}, text.startsWith("@") ? `line ${text.match(/\+(\d+)/)[1]}` : text);
    span.dataset.sign = text[0];
    return span;
  };
  fill("changes", changes, () => changes.flatMap(({ file, diff }) => [make("h3", {}, file), make("pre", {}, ...diff.map(line))]));
  const obstacle = unsent.length ? `What you typed for ${unsent.join(" and ")} has not been accepted. Correct or discard it there.`
    : conflict || unreadable ? "Nothing can be saved until the problem above is solved." : "";
  say("save-step", changes.length || unsent.length ? "Save •" : "Save");
  say("save-state", obstacle || (changes.length ? "These lines will change. All other lines stay as they are." : "✓ There is nothing left to save."));
  $("save-state").className = obstacle && "problem";
  $("save").disabled = Boolean(obstacle) || !changes.length;
  $("next-time").hidden = Boolean(obstacle) || !next_command || changes.length > 0;
  say("command", next_command);
}
