// What the operator must know beside the verdict. The monitor keeps it, so every screen shows it.
import { post } from "./requests.js";
import { byId, tell, write } from "./words.js";

const NAMED = 3;

let latest = null;
let unsent = null; // a scan that never reached the monitor, which only this screen can know

const nameOf = (part) => part.part_id ?? "A part without an id";
const all = () => [...(latest?.unmeasured ?? []), ...(unsent ? [unsent] : [])];

export function noteUnsent(id, why) {
  unsent = why ? { part_id: id || null, aborted: why, sequence: latest?.expected_sequence + 0.5 } : null;
}

// The name of a part that came after the one whose result is shown, and has no result itself.
export function laterUnmeasured(state) {
  const last = all().at(-1);
  return last && last.sequence > (state.first_sequence ?? 0) ? nameOf(last) : "";
}

export const isUnmeasured = (id) => all().some((part) => part.part_id === id);

function unmeasuredText(parts) {
  const last = parts.at(-1);
  const earlier = parts.slice(0, -1).reverse().map(nameOf);
  const more = earlier.length > NAMED ? " and others (see Parts)" : "";
  const others = earlier.length ? ` Also not measured: ${earlier.slice(0, NAMED).join(", ")}${more}.` : "";
  return `${nameOf(last)} was NOT measured. ${last.aborted} Put it in place, and measure it again.${others}`;
}

// `state` is null while the monitor does not answer.
export function showNotices(state) {
  latest = state ?? latest;
  if (state?.valid && state.part_id === unsent?.part_id && state.first_sequence > unsent.sequence) unsent = null;
  const parts = all();
  write(byId("unmeasured").firstChild, parts.length ? unmeasuredText(parts) : "");
  byId("unmeasured").hidden = !parts.length;
  if (!state) return;
  write(byId("resumed").firstChild, state.resumed ?? "");
  byId("resumed").hidden = !state.resumed;
  tell(byId("history-fault"), state.history_fault ? `⚠ ${state.history_fault} Measuring stops if this lasts.` : "");
}

byId("dismiss").addEventListener("click", () => {
  unsent = null;
  post("/page/dismiss", { unmeasured: latest?.unmeasured.at(-1)?.sequence ?? 0 }).catch(() => {});
});
byId("resumed").lastChild.addEventListener("click", () => post("/page/dismiss", { resumed: 1 }).catch(() => {}));
