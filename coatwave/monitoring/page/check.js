// The short check of the rig on a standard of known thickness.
import { post } from "./requests.js";
import { byId, closeDialogs, keyOf, tell, when, write } from "./words.js";

let latest = null;
let refusal = "";

const outcome = (check) => (check?.drifted ? "failed" : "passed");

export function layOutCheck(layout, state) {
  const about = `Put the check standard in place. It is measured ${layout.repeats} times, and not counted as a part.`;
  write(byId("check-about"), about);
  const option = (reading) => new Option(`${reading.region}, ${reading.layer}`, keyOf(reading));
  byId("check-place").replaceChildren(...state.readings.map(option));
}

export function showCheck(state) {
  latest = state;
  const { check } = state;
  byId("run-check").disabled = !state.ready;
  // Checks that an earlier version stored do not begin with their outcome.
  const heading = check?.drifted === null || check?.message.startsWith("Check ") ? "" : `Check ${outcome(check)}. `;
  const found = check ? `${heading}${check.message} (${when(check.time)})` : "";
  const last = state.last_finding;
  write(byId("last-check"), last ? `Rig check ${outcome(last)}\n${when(last.time)}` : "No rig check yet");
  tell(byId("check-result"), refusal || (state.checking ? "Measuring. The source is on." : found));
  const drifted = refusal || state.checking ? null : check?.drifted;
  byId("check-result").dataset.look = { true: "fail", false: "pass" }[drifted] ?? "idle";
  write(byId("drifted").firstChild, state.rig_drifted ? `⚠ The rig failed its last check (${when(last.time)}). Results may be wrong until a check passes.` : "");
  byId("drifted").hidden = !state.rig_drifted;
}

byId("open-check").addEventListener("click", () => {
  refusal = "";
  const last = latest?.check;
  if (last && last.job === latest.job) {
    [byId("known").value, byId("known-std").value] = [last.known_um, last.known_std_um];
    byId("check-place").value = keyOf(last);
  }
  closeDialogs();
  byId("check").show();
});
byId("check-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [region, layer] = JSON.parse(byId("check-place").value || "[]");
  const fields = { known_um: byId("known").value, known_std_um: byId("known-std").value, region, layer };
  refusal = await post("/api/check", fields).then(() => "", (error) => error.message);
});
