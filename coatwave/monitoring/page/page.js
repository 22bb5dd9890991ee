// Follows the monitor's state, and sends the operator's commands.
import { showBanner } from "./banner.js";
import { layOutCards, showCards } from "./cards.js";
import { layOutCheck, showCheck } from "./check.js";
import { listenForJobs, offerJobs, showJob } from "./jobs.js";
import { layOutMap, showMap } from "./live-map.js";
import { isUnmeasured, laterUnmeasured, noteUnsent, showNotices } from "./notices.js";
import { showPast } from "./past.js";
import { json, post, repeat } from "./requests.js";
import { listenForIds } from "./scanner.js";
import { byId, closeDialogs, press, tell, write } from "./words.js";

const SOURCE = { on: "● Source ON", off: "○ Source off", unknown: "⚠ Source unknown" };
const REFUSAL_MS = 10000;

let layout = null;
let latest = null; // null while the monitor does not answer
let offered = ""; // the refused id that waits in the field
let accepted = null; // the id of the last trigger from this page
let triggers = 0; // begun or ended, so that a state from before one can be told
let triggering = 0;
let refusalTimer;

function show(state) {
  showNotices(state);
  showBanner(state, layout, state && laterUnmeasured(state));
  byId("source").dataset.source = state?.source ?? "unknown";
  write(byId("source"), SOURCE[state?.source ?? "unknown"]);
  document.body.classList.toggle("valid", Boolean(state?.valid));
  write(byId("notes"), state?.notes.join(" ") ?? "");
  byId("start").disabled = !state || layout.laser || !["stopped", "fault"].includes(state.state);
  byId("trigger").disabled = !state?.ready;
  tell(byId("runs-fault"), state?.runs_fault ?? "");
  tell(byId("alone"), state?.valid && state.measured_alone ? `Measured alone. ${state.measured_alone}` : "");
  showCards(state);
  showMap(state);
  if (!state) return;
  byId("danger").hidden = state.source !== "unknown";
  byId("simulated").hidden = !state.simulated;
  if (offered && !triggering && !isUnmeasured(offered)) offerId((offered = ""));
  showJob(state);
  showCheck(state);
  showPast(state, layout);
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
      write(byId("up-to"), layout.up_to ?? "");
      for (const entry of document.querySelectorAll(".up-to")) entry.hidden = !layout.up_to;
      layOutCards(layout, state);
      layOutMap(layout);
      layOutCheck(layout, state);
      showJob(state);
      await offerJobs();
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

// An id that is refused is never queued: nobody could tell that its part is then the one in place.
async function trigger(id) {
  triggering++;
  if (latest?.valid) show({ ...latest, valid: false, state: "measuring" });
  const error = await post("/api/trigger", { part_id: id }).then(() => null, (failure) => failure);
  const state = error && (await json("/page/latest").catch(() => null));
  triggering--;
  triggers++;
  const listed = state?.unmeasured.some((part) => part.part_id === (id || null));
  if (error && id && id === accepted && error.status === 409 && !listed && latest?.busy) return; // scanned twice
  if (!error) accepted = id;
  noteUnsent(id, error && !listed ? error.message : "");
  offerId((offered = error ? id : ""));
}

// On the Parts tab, a scan looks the part up, unless the focus is on a control that it would upset.
function lookUpField(target) {
  const search = byId("search");
  const idle = !byId("past").hidden && !target.closest("header, #check") && !target.matches("input");
  return target === search || idle ? search : null;
}

const offerId = listenForIds(byId("part"), trigger, lookUpField);
listenForJobs((job) => command("job", { job }));
byId("start").addEventListener("click", () => command("start"));
byId("stop").addEventListener("click", () => command("stop"));
byId("alarm").addEventListener("click", () => command("acknowledge-alarm"));
for (const button of byId("tabs").children) {
  button.addEventListener("click", () => {
    press(byId("tabs"), button);
    for (const main of document.querySelectorAll("main")) main.hidden = main.id !== button.dataset.tab;
    byId("legend").hidden = byId("live").hidden;
    byId("csv").search = "";
    button.blur();
  });
}
for (const button of document.querySelectorAll("[data-closes], [data-tab]")) button.addEventListener("click", closeDialogs);
document.addEventListener("keydown", (event) => event.key === "Escape" && closeDialogs());
repeat(poll, 200);
