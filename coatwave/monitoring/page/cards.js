// A card for each region and layer, with its trend.
import { json, repeat } from "./requests.js";
import { drawTrend } from "./trend.js";
import { VERDICTS, amount, byId, doubt, failingSpot, keyOf, limitsText, scatterText, spotsText, write } from "./words.js";

const TREND_RESULTS = 300;

let layout = null;
let latest = null;
let results = [];
let fetched = null; // the sequence for which the results were last fetched
let cards = new Map();

function showCard(card, reading, valid) {
  const part = (name) => card.querySelector(`.${name}`);
  const [value, std] = valid ? amount(reading) : ["–", ""];
  write(part("value"), value);
  part("value").classList.toggle("words", Boolean(valid && reading.beyond));
  write(part("std"), std);
  part("std").title = valid ? reading.budget.map((share) => `${share.source}: ${share.std_um?.toPrecision(2)} µm`).join("\n") : "";
  const flagged = valid && doubt(reading, layout.least_sound);
  const verdict = valid ? VERDICTS[reading.verdict] ?? (flagged ? "? FLAGGED" : "") : "NOT CURRENT";
  write(part("verdict"), verdict);
  part("verdict").dataset.look = valid ? reading.verdict ?? "undecided" : "idle";
  write(part("warning"), valid && reading.alarm ? "⚠ ALARM" : valid && reading.drift ? "△ DRIFT" : "");
  write(part("spots"), valid ? spotsText(reading) : "");
  part("spots").classList.toggle("failing", valid && Boolean(failingSpot(reading)));
  const limits = limitsText(reading) && `limits ${limitsText(reading)}`;
  const usual = [limits, valid && scatterText(reading)].filter(Boolean).join(" · ");
  write(part("remark"), (reading.verdict !== "fail" && flagged) || usual);
}

// `state` is null while the monitor does not answer.
export function showCards(state) {
  latest = state ?? latest;
  for (const reading of latest?.readings ?? []) showCard(cards.get(keyOf(reading)), reading, Boolean(state?.valid));
}

export function layOutCards(newLayout, state) {
  [layout, latest, results, fetched] = [newLayout, state, [], null];
  const judgedFirst = [...state.readings].sort((a, b) => (a.verdict === null) - (b.verdict === null));
  cards = new Map(
    judgedFirst.map((reading) => {
      const card = byId("card").content.firstElementChild.cloneNode(true);
      card.querySelector(".region").textContent = reading.region;
      card.querySelector(".layer").textContent = reading.layer;
      return [keyOf(reading), card];
    }),
  );
  byId("readings").replaceChildren(...cards.values());
  drawTrends();
}

function drawTrends() {
  const series = new Map([...cards.keys()].map((key) => [key, []]));
  for (const result of results.filter((one) => one.simulated === latest.simulated && one.job === latest.job && !one.aborted)) {
    for (const reading of result.readings) {
      series.get(keyOf(reading))?.push({
        time: Date.parse(result.time),
        value: reading.thickness_um,
        scatter: reading.scatter_um ?? reading.std_um,
        average: reading.average_um,
        sound: reading.thickness_um !== null && !doubt(reading, layout.least_sound),
        failed: reading.verdict === "fail",
      });
    }
  }
  for (const reading of latest?.readings ?? []) {
    drawTrend(cards.get(keyOf(reading)).querySelector("canvas"), series.get(keyOf(reading)), reading);
  }
}

async function followHistory() {
  const [last, shown] = [results.at(-1)?.sequence, cards];
  const asked = latest?.sequence;
  if (!latest || fetched === asked) return;
  const near = asked - last < TREND_RESULTS;
  const more = await json(`/api/history?limit=${TREND_RESULTS}${near ? `&after=${last}` : ""}`);
  if (shown !== cards) return;
  fetched = asked;
  results = [...(near ? results : []), ...more].slice(-TREND_RESULTS);
  drawTrends();
}

new ResizeObserver(drawTrends).observe(byId("readings"));
repeat(followHistory, 300);
