// A barcode reader is a keyboard that types an id and then Enter, wherever the focus happens to be.
import { closeDialogs } from "./words.js";

const PAUSE_MS = 700; // ends a run of keys
const KEY_MS = 50; // nobody types a whole run as fast as this
const SHORTEST = 3;

// Calls `entered` with each id that is scanned anywhere, or typed into `field`.
export function listenForIds(field, entered) {
  let run = null; // the keys since the last pause, and what they were typed over
  let lastEntry = -Infinity;
  let fresh = true; // the field holds an earlier id, which the next key replaces
  const takesText = (element) => element instanceof HTMLInputElement;

  function typed(event) {
    if (!run || event.timeStamp - run.last > PAUSE_MS) {
      run = { text: "", first: event.timeStamp, target: event.target, before: event.target.value };
    }
    run.text += event.key;
    run.last = event.timeStamp;
    if (takesText(event.target) && event.target !== field) return;
    // A space at the start is how the keyboard presses a button.
    if (event.target !== field && run.text === " " && event.target.matches("button, select")) return;
    if (event.target !== field) {
      closeDialogs();
      fresh = true;
      field.focus(); // the key follows the focus, so a list never sees it
    }
    if (fresh) field.value = "";
    fresh = false;
  }

  function ended(event) {
    const keys = run && event.timeStamp - run.last <= PAUSE_MS ? run : null;
    const scanned = keys?.text.length >= SHORTEST && keys.last - keys.first < KEY_MS * keys.text.length;
    run = null;
    if (!scanned && !(event.key === "Enter" && event.target === field)) return;
    event.preventDefault();
    if (!keys && event.timeStamp - lastEntry < PAUSE_MS && fresh) return; // the LF after a CR
    if (scanned && takesText(keys.target)) keys.target.value = keys.before;
    if (scanned) field.value = keys.text;
    closeDialogs();
    lastEntry = event.timeStamp;
    field.focus();
    submit();
  }

  function submit() {
    const id = field.value.trim();
    [field.value, fresh] = ["", true];
    entered(id);
  }

  document.addEventListener(
    "keydown",
    (event) => {
      const shortcut = event.metaKey || (event.ctrlKey && !event.altKey); // AltGr is Ctrl with Alt
      if (event.key === "Enter" || event.key === "Tab") ended(event);
      else if (event.key === "Backspace") run = null;
      else if (event.key?.length === 1 && !shortcut) typed(event);
    },
    true,
  );
  field.addEventListener("input", () => (fresh = false));
  field.form.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  // A button that kept the focus after a click would take a later Enter or space for a press.
  document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());

  // Offers an id again, until it is entered or typed over.
  return (id) => {
    if (fresh) field.value = id;
  };
}
