// Past parts: the filters, counts, capability and the list.
import { openPart } from "./kept.js";
import { json, repeat } from "./requests.js";
import { badge, element, fill, row } from "./tables.js";
import { amount, byId, failingSpot, known, limitsText, rigDoubt, when, write } from "./words.js";

const LISTED = 50;
const REFRESH_MS = 2000;
const FEW_PARTS = 25; // with fewer, an index is little more than a guess
const COUNTS = { total: "All", pass: "Pass", fail: "Fail", undecided: "Undecided", aborted: "Not measured" };
const FILTERS = { search: "search", job: "of-job", failed_check: "failed-check" }; // and their fields

let latest = null;
let layout = null;
let outcome = "total";
let before = null;
let oldest = null;
let shown = { query: null, until: 0, text: "" };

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
  const lacking = found.some((one) => one.without_value) ? " Parts without a usable value are left out." : "";
  write(byId("capability-note"), `Cp, Cpk and Ppk take one value a part.${few}${lacking}`);
}

// A part that failed by a spot is listed with that spot, because its mean may look good.
function thicknessCell(part) {
  const telling = part.readings.find((reading) => reading.verdict === part.verdict) ?? part.readings[0];
  const [mean, spot] = [amount(telling)[0], failingSpot(telling)];
  const region = part.readings.length > 1 && !part.aborted && telling.region;
  const remark = [region, spot && `mean ${mean}`].filter(Boolean).join(", ");
  return [spot || mean, element("small", remark)];
}

function partRow(part) {
  const open = element("button", String(part.sequence));
  const doubt = element("small", rigDoubt(part) && `⚠ ${rigDoubt(part)}`);
  doubt.className = "warning";
  const id = [part.part_id ?? "–", element("small", part.batch ?? "")];
  const line = row(open, when(part.time), id, part.job ?? "–", [badge(part.outcome), doubt], thicknessCell(part));
  line.addEventListener("click", () => openPart(part, layout));
  return line;
}

async function refresh() {
  if (byId("past").hidden || !latest) return;
  const query = days();
  for (const [name, id] of Object.entries(FILTERS)) if (byId(id).value.trim()) query.set(name, byId(id).value);
  if (outcome !== "total") query.set("outcome", outcome);
  byId("csv").search = query.toString();
  query.set("limit", LISTED);
  if (before) query.set("before", before);
  if (shown.query === query.toString() && performance.now() < shown.until) return;
  const asked = performance.now();
  const found = await json(`/api/parts?${query}`, 15000);
  const [text, earlier] = [JSON.stringify([found, outcome, before]), shown.text];
  const pause = Math.max(REFRESH_MS, 10 * (performance.now() - asked)); // a long history must not keep the PC busy
  shown = { query: query.toString(), until: performance.now() + pause, text };
  if (text === earlier) return;
  offerJobs(found.jobs);
  showCounts(found.counts);
  showCapability(found.capability);
  fill("parts", found.parts.map(partRow));
  oldest = found.parts.at(-1)?.sequence;
  byId("no-parts").hidden = found.parts.length > 0;
  byId("older").hidden = found.parts.length < LISTED;
  byId("newest").hidden = !before;
}

function offerJobs(jobs) {
  const select = byId("of-job");
  const missing = jobs.filter((job) => ![...select.options].some((option) => option.value === job));
  select.append(...missing.map((job) => new Option(job, job)));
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
const localDay = (date) => new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 10);
byId("today").addEventListener("click", () => chooseDay(localDay(new Date())));
byId("ever").addEventListener("click", () => chooseDay(""));
byId("filter").addEventListener("input", () => (before = null));
byId("filter").addEventListener("submit", (event) => event.preventDefault());
byId("older").addEventListener("click", () => (before = oldest));
byId("newest").addEventListener("click", () => (before = null));
// The next scan replaces this one, also if the reader ends it with a tab.
byId("search").addEventListener("keydown", (event) => {
  const { selectionStart, selectionEnd, value } = event.target;
  if (event.key !== "Enter" && (event.key !== "Tab" || selectionEnd - selectionStart === value.length)) return;
  event.preventDefault();
  event.target.select();
});
byId("list-doubtful").addEventListener("click", async () => {
  document.querySelector('[data-tab="past"]').click();
  const checks = await json("/api/checks?limit=2000").catch(() => []);
  const lastGood = checks.find((check) => !check.drifted);
  byId("filter").reset();
  [byId("failed-check").value, byId("since").value] = ["before", lastGood ? localDay(new Date(lastGood.time)) : ""];
  [outcome, before] = ["total", null];
});
repeat(refresh, 100);
