// The list of jobs. Moving through it with the keyboard changes nothing until that is confirmed.
import { json, repeat } from "./requests.js";
import { byId } from "./words.js";

const MOVES = /^(Arrow|Page|Home|End)/;
const select = byId("job");
const confirm = byId("change-job");

let latest = null;
let choose = null;
let moved = false; // by a key
let sending = false;

const present = () => (latest?.job_undecided ? "" : latest?.job);

function settle() {
  [moved, confirm.hidden] = [false, true];
  if (!sending && select.value !== present()) select.value = present();
}

export async function offerJobs() {
  if (!latest) return;
  const names = [...new Set([...(await json("/api/jobs")).map(({ job }) => job), latest.job])];
  if (names.join("/") === [...select.options].map((option) => option.value).join("/")) return;
  select.replaceChildren(...names.map((name) => new Option(name, name)));
  settle();
}

export function showJob(state) {
  const changed = state.job !== latest?.job || state.job_undecided !== latest?.job_undecided;
  latest = state;
  if (changed) settle();
}

async function send() {
  const job = select.value;
  sending = true;
  select.blur();
  const accepted = await choose(job);
  sending = false;
  if (accepted) [moved, confirm.hidden] = [false, true];
  else settle();
}

// `chosen` gets a job's name, and says whether the monitor took it.
export function listenForJobs(chosen) {
  choose = chosen;
}

select.addEventListener("keydown", (event) => {
  if (MOVES.test(event.key)) moved = true;
  else if (event.key === "Escape") settle();
  else if (event.key === "Enter" && !confirm.hidden) (event.preventDefault(), send());
});
select.addEventListener("pointerdown", () => (moved = false));
select.addEventListener("change", () => (moved ? (confirm.hidden = select.value === present()) : send()));
for (const element of [select, confirm]) {
  element.addEventListener("blur", ({ relatedTarget }) => sending || [select, confirm].includes(relatedTarget) || settle());
}
confirm.addEventListener("pointerdown", (event) => event.preventDefault()); // Safari gives a button no focus
confirm.addEventListener("click", send);
repeat(offerJobs, 5000);
