// Follows the monitor's state, and sends the operator's commands.
import { showBanner } from "./banner.js";
import { layOutCards, showCards } from "./cards.js";
import { layOutCheck, showCheck } from "./check.js";
import { layOutMap, showMap } from "./live-map.js";
import { showPast } from "./past.js";
import { json, post, repeat } from "./requests.js";
import { listenForIds } from "./scanner.js";
import { byId, closeDialogs, press, tell, write } from "./words.js";

const SOURCE = { on: "● Source ON", off: "○ Source off", unknown: "⚠ Source unknown" };
const REFUSAL_MS = 10000;

let layout = null;
let latest = null; // null while the monitor does not answer
let unmeasured = ""; // the part whose trigger was refused
let accepted = null; // the id of the last trigger from this page
let triggers = 0; // begun or ended, so that a state from before one can be told
let triggering = 0;
let refusalTimer;

function show(state) {
  showBanner(state, layout, unmeasured);
  byId("source").dataset.source = state?.source ?? "unknown";
  write(byId("source"), SOURCE[state?.source ?? "unknown"]);
  document.body.classList.toggle("valid", Boolean(state?.valid));
  write(byId("notes"), state?.notes.join(" ") ?? "");
  byId("start").disabled = !state || layout.laser || !["stopped", "fault"].includes(state.state);
  byId("trigger").disabled = !state?.ready;
  showCards(state);
  showMap(state);
  if (!state) return;
  byId("danger").hidden = state.source !== "unknown";
  byId("simulated").hidden = !state.simulated;
  showCheck(state);
  showPast(state, layout);
}

async function offerJobs() {
  if (!latest) return;
  const select = byId("job");
  const names = [...new Set([...(await json("/api/jobs")).map(({ job }) => job), latest.job])];
  if (names.join("/") !== [...select.options].map((option) => option.value).join("/")) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
    select.value = latest.job;
  }
}

async function poll() {
  const before = triggers;
  try {
    const state = await json("/page/latest");
    // After a silence, another monitor may have taken over the address.
    if (!latest || state.layout !== layout.id) {
      const fresh = await json("/page/layout");
      if (fresh.id !== state.layout) return;
      [layout, latest] = [fresh, state];
      write(byId("trigger"), layout.triggered ? "Measure part" : "New part");
      layOutCards(layout, state);
      layOutMap(layout);
      layOutCheck(layout, state);
      await offerJobs();
      byId("job").value = state.job;
    }
    if (before === triggers && !triggering) show((latest = state));
  } catch {
    show((latest = null));
  }
}

async function command(name, fields) {
  const refusal = await post(`/api/${name}`, fields).then(() => "", (error) => error.message);
  tell(byId("refusal"), refusal);
  clearTimeout(refusalTimer);
  refusalTimer = setTimeout(() => tell(byId("refusal"), ""), REFUSAL_MS);
  return !refusal;
}

function showUnmeasured(id, why) {
  unmeasured = why ? id || "The part" : "";
  const advice = `Put it in place, then scan it again or press "${byId("trigger").textContent}".`;
  write(byId("unmeasured").firstChild, `${unmeasured} was NOT measured. ${why} ${advice}`);
  byId("unmeasured").hidden = !why;
  offerId(why ? id : "");
}

// An id that is refused is never queued: nobody could tell that its part is then the one in place.
async function trigger(id) {
  triggering++;
  if (latest?.valid) show({ ...latest, valid: false, state: "measuring" });
  const refusal = await post("/api/trigger", { part_id: id }).then(() => "", (error) => error.message);
  triggering--;
  triggers++;
  if (refusal && id && id === accepted && latest?.busy) return; // one label, scanned twice
  if (!refusal) accepted = id;
  showUnmeasured(id, refusal);
}

const offerId = listenForIds(byId("part"), trigger);
byId("dismiss").addEventListener("click", () => showUnmeasured("", ""));
byId("start").addEventListener("click", () => command("start"));
byId("stop").addEventListener("click", () => command("stop"));
byId("alarm").addEventListener("click", () => command("acknowledge-alarm"));
byId("job").addEventListener("change", async ({ target }) => {
  target.blur();
  if (!(await command("job", { job: target.value }))) target.value = latest?.job;
});
for (const button of byId("tabs").children) {
  button.addEventListener("click", () => {
    press(byId("tabs"), button);
    for (const main of document.querySelectorAll("main")) main.hidden = main.id !== button.dataset.tab;
    byId("legend").hidden = byId("live").hidden;
    byId("csv").search = "";
  });
}
for (const button of document.querySelectorAll("[data-closes], [data-tab]")) button.addEventListener("click", closeDialogs);
document.addEventListener("keydown", (event) => event.key === "Escape" && closeDialogs());
repeat(poll, 200);
repeat(offerJobs, 5000);
