// Results in the operator's words. Names and ids only ever go into textContent, so they stay text.
export const VERDICTS = {
  pass: "✓ PASS",
  fail: "✕ FAIL",
  undecided: "? UNDECIDED",
  aborted: "– NOT MEASURED",
  measured: "MEASURED",
};
export const byId = (id) => document.getElementById(id);
export const keyOf = (reading) => JSON.stringify([reading.region, reading.layer]);
export const known = (value) => value !== null && value !== undefined;

// Screen readers announce every change of a status, so equal text is left alone.
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// An element that is there only while it has something to say.
export function tell(element, text) {
  write(element, text);
  element.hidden = !text;
}

export function press(group, button) {
  for (const other of group.children) other.ariaPressed = String(other === button);
}

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog[open]")) dialog.close();
}

export function limitsText({ min_um: min, max_um: max }) {
  if (min === null) return max === null ? "" : `at most ${max}`;
  return max === null ? `at least ${min}` : `${min} to ${max}`;
}

// Why the thickness is not to be trusted, or "".
export function doubt(reading, leastSound) {
  if (reading.flags.length) return reading.flags.join(", ").replaceAll("_", " ");
  return reading.sound_share < leastSound ? `only ${Math.floor(100 * reading.sound_share)} % of the pixels usable` : "";
}

const decimals = (std) => Math.min(Math.max(-Math.floor(Math.log10(std)), 0), 2);
const rounded = (std) => Math.max(std, 0.01).toFixed(decimals(std));

// The thickness and its uncertainty, with the digits that the scatter from part to part allows.
export function amount({ thickness_um: value, std_um: std, scatter_um: scatter, beyond }) {
  if (beyond) return [beyond, ""];
  if (!known(value) || !known(std)) return ["–", ""];
  const places = Math.min(decimals(scatter ?? std), decimals(std) + 1);
  return [value.toFixed(places), `± ${Math.max(std, 0.01).toFixed(places)} µm`];
}

export const scatterText = (reading) => (known(reading.scatter_um) ? `scatter ${rounded(reading.scatter_um)} µm` : "");

export function spotsText({ lowest_um: lowest, highest_um: highest, share_outside: share }) {
  const spots = known(lowest) && known(highest) && `spots ${+lowest.toPrecision(3)} to ${+highest.toPrecision(3)}`;
  const outside = share > 0 && `${+(100 * share).toPrecision(2)} % out`;
  return [spots, outside].filter(Boolean).join(" · ");
}

// The spots that made a reading fail although its mean is within the limits, or "".
export function failingSpot({ verdict, thickness_um: mean, lowest_um: lowest, highest_um: highest, min_um: min, max_um: max }) {
  const outside = (value) => known(value) && (value < (min ?? -Infinity) || value > (max ?? Infinity));
  if (verdict === "pass" || !known(mean) || outside(mean)) return "";
  const spots = [lowest, highest].filter(outside).map((value) => +value.toPrecision(3));
  return spots.length ? `${spots.length > 1 ? "spots" : "spot"} ${spots.join(" and ")}` : "";
}

export function rigDoubt(part) {
  if (part.aborted) return "";
  return part.rig_drifted ? "after a failed check" : part.before_failed_check ? "before a failed check" : "";
}

export function when(time) {
  const date = new Date(time);
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
}
