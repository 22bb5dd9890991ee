// Rows and cells of the page's tables.
import { VERDICTS, byId } from "./words.js";

export function element(tag, text, look) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (look) made.dataset.look = look;
  return made;
}

export function row(...cells) {
  const line = document.createElement("tr");
  for (const cell of cells) line.insertCell().append(...[cell].flat());
  return line;
}

export const fill = (id, rows) => byId(id).tBodies[0].replaceChildren(...rows);
export const badge = (name) => element("span", VERDICTS[name] ?? "", ["pass", "fail", "undecided"].includes(name) ? name : "idle");
