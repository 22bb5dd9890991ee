// Past parts: counts, capability, the list, and the kept map of one part.
import { MapView } from "./map.js";
import { json, repeat } from "./requests.js";
import { VERDICTS, amount, byId, closeDialogs, doubt, known, limitsText, spotsText, when, write } from "./words.js";

const LISTED = 50;
const REFRESH_MS = 2000;
const FEW_PARTS = 25; // with fewer, an index is little more than a guess
const COUNTS = { total: "All", pass: "Pass", fail: "Fail", undecided: "Undecided", aborted: "Not measured" };
const map = new MapView(byId("kept-view"), "kept-");

let latest = null;
let layout = null;
let outcome = "total";
let before = null;
let oldest = null;
let shown = { query: null, until: 0, text: "" };
let opened = null;

function element(tag, text, look) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (look) made.dataset.look = look;
  return made;
}

function row(...cells) {
  const line = document.createElement("tr");
  for (const cell of cells) line.insertCell().append(cell);
  return line;
}

const fill = (id, rows) => byId(id).tBodies[0].replaceChildren(...rows);
const badge = (name) => element("span", VERDICTS[name] ?? "", ["pass", "fail", "undecided"].includes(name) ? name : "idle");
const figure = (value, places) => (known(value) ? value.toFixed(places) : "–");

// The days are the operator's own, so their midnights are sent as times.
function days() {
  const query = new URLSearchParams();
  for (const [name, daysLater] of [["since", 0], ["until", 1]]) {
    const midnight = new Date(`${byId(name).value}T00:00`);
    midnight.setDate(midnight.getDate() + daysLater);
    if (midnight.getFullYear() < 9999) query.set(name, midnight.toISOString());
  }
  return query;
}

function showCounts(counts) {
  for (const button of byId("counts").children) {
    write(button.firstChild, String(counts[button.dataset.outcome]));
    button.ariaPressed = String(button.dataset.outcome === outcome);
  }
}

function showCapability(found) {
  const several = (key) => new Set(found.map((one) => one[key])).size > 1;
  const place = (one) => [several("job") && one.job, one.region, several("layer") && one.layer].filter(Boolean).join(", ");
  const parts = (one) => `${one.parts}${one.without_value ? ` of ${one.parts + one.without_value}` : ""}`;
  const indices = (one) => [one.cp, one.cpk, one.ppk].map((index) => figure(index, 2));
  fill("capability", found.map((one) => row(place(one), limitsText(one), parts(one), figure(one.mean_um, 1), ...indices(one))));
  const few = found.some((one) => one.parts < FEW_PARTS) ? ` From fewer than ${FEW_PARTS} parts they are rough.` : "";
  const lacking = found.some((one) => one.without_value) ? " Parts without a sound value are left out." : "";
  write(byId("capability-note"), `Cp, Cpk and Ppk take one value a part.${few}${lacking}`);
}

function partRow(part) {
  const open = element("button", String(part.sequence));
  const telling = part.readings.find((reading) => reading.verdict === part.verdict) ?? part.readings[0];
  const line = row(open, when(part.time), part.part_id ?? "–", part.job ?? "–", badge(part.outcome), amount(telling)[0]);
  line.addEventListener("click", () => openPart(part));
  return line;
}

async function refresh() {
  if (byId("past").hidden || !latest) return;
  const query = days();
  byId("csv").search = query.toString();
  query.set("limit", LISTED);
  if (outcome !== "total") query.set("outcome", outcome);
  if (before) query.set("before", before);
  if (shown.query === query.toString() && performance.now() < shown.until) return;
  const asked = performance.now();
  const found = await json(`/api/parts?${query}`, 15000);
  const [text, earlier] = [JSON.stringify([found, outcome, before]), shown.text];
  const pause = Math.max(REFRESH_MS, 10 * (performance.now() - asked)); // a long history must not keep the PC busy
  shown = { query: query.toString(), until: performance.now() + pause, text };
  if (text === earlier) return;
  showCounts(found.counts);
  showCapability(found.capability);
  fill("parts", found.parts.map(partRow));
  oldest = found.parts.at(-1)?.sequence;
  byId("no-parts").hidden = found.parts.length > 0;
  byId("older").hidden = found.parts.length < LISTED;
  byId("newest").hidden = !before;
}

async function drawKept() {
  const [part, index] = [opened, Math.max(byId("kept-layer").selectedIndex, 0)];
  const camera = part.maps[index] === null;
  const wanted = () => opened === part;
  map.clear("");
  const options = { unit: camera ? " counts" : " µm", thermal: camera, wanted };
  const drawn = await map.load(`/api/map?sequence=${part.sequence}&index=${index}`, options).catch(() => false);
  if (!drawn && wanted()) map.clear("No map is kept");
}

function openPart(part) {
  opened = part;
  write(byId("kept-title"), `${part.part_id ?? "Part"}: ${VERDICTS[part.outcome]}`);
  const about = [`Result ${part.sequence}`, new Date(part.time).toLocaleString(), part.job, part.aborted];
  write(byId("kept-about"), about.filter(Boolean).join(" · "));
  const remarks = (r) => [r.reason || doubt(r, layout.least_sound), spotsText(r), limitsText(r) && `limits ${limitsText(r)}`];
  const cells = (r) => [`${r.region}, ${r.layer}`, badge(r.verdict), amount(r).join(" ").replace(/ µm$/, "")];
  fill("kept-readings", part.readings.map((r) => row(...cells(r), remarks(r).filter(Boolean).join(" · "))));
  byId("kept-readings").hidden = Boolean(part.aborted);
  byId("kept-layer").replaceChildren(...part.maps.map((layer) => new Option(layer ?? "camera")));
  byId("kept-layer").selectedIndex = part.maps.length - 1;
  byId("kept-layer").hidden = part.maps.length < 2;
  byId("kept-view").hidden = ["pass", "measured", "aborted"].includes(part.outcome);
  map.layOut(layout.shape ?? [4, 5], part.job === latest.job ? layout.regions : []);
  closeDialogs();
  byId("kept").show();
  if (!byId("kept-view").hidden) drawKept();
}

function chooseDay(day) {
  byId("since").value = byId("until").value = day;
  before = null;
}

export function showPast(state, newLayout) {
  [latest, layout] = [state, newLayout];
}

for (const [name, label] of Object.entries(COUNTS)) {
  const button = byId("counts").appendChild(document.createElement("button"));
  button.append(element("strong", "–"), label);
  button.dataset.outcome = name;
  button.addEventListener("click", () => ([outcome, before] = [name, null]));
}
const localToday = () => new Date(Date.now() - new Date().getTimezoneOffset() * 60000).toISOString().slice(0, 10);
byId("today").addEventListener("click", () => chooseDay(localToday()));
byId("ever").addEventListener("click", () => chooseDay(""));
byId("filter").addEventListener("input", () => (before = null));
byId("filter").addEventListener("submit", (event) => event.preventDefault());
byId("older").addEventListener("click", () => (before = oldest));
byId("newest").addEventListener("click", () => (before = null));
byId("kept-layer").addEventListener("change", drawKept);
repeat(refresh, 100);
