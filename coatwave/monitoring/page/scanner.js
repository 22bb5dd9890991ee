// A barcode reader is a keyboard that types an id and then Enter, wherever the focus happens to be.
import { closeDialogs } from "./words.js";

const PAUSE_MS = 700; // ends a run of keys
const KEY_MS = 50; // nobody types a whole run as fast as this
const SHORTEST = 3;
const EDITING = ["Backspace", "Delete", "ArrowLeft", "ArrowRight", "Home", "End"];

// Calls `entered` with what `field` shows, once an id has been scanned anywhere or typed there.
// Keys for which `otherField` names a field go there, and are never entered.
export function listenForIds(field, entered, otherField) {
  let run = null; // the keys since the last pause, and what they were typed over
  let lastEntry = -Infinity;
  let offered = false; // the field holds a refused id, which the next key replaces
  const takesText = (element) => element instanceof HTMLInputElement;
  const showEnd = () => (field.scrollLeft = field.scrollWidth);

  function typed(event) {
    if (!run || event.timeStamp - run.last > PAUSE_MS || (event.target === field && run.elsewhere)) {
      const elsewhere = takesText(event.target) && event.target !== field;
      run = { text: "", first: event.timeStamp, elsewhere: elsewhere && event.target, before: event.target.value };
    }
    run.text += event.key;
    run.last = event.timeStamp;
    if (takesText(event.target) && event.target !== field) return;
    // A space at the start is how the keyboard presses a button.
    if (event.target !== field && run.text === " " && event.target.matches("button, select")) return;
    if (offered || event.target !== field) field.value = "";
    offered = false;
    if (event.target === field) return;
    closeDialogs();
    field.focus(); // the key follows the focus, so a list never sees it
  }

  function ended(event) {
    const keys = run && event.timeStamp - run.last <= PAUSE_MS ? run : null;
    const scanned = keys?.text.length >= SHORTEST && keys.last - keys.first < KEY_MS * keys.text.length;
    run = null;
    if (!scanned && !(event.key === "Enter" && event.target === field)) return;
    event.preventDefault();
    if (!keys && event.timeStamp - lastEntry < PAUSE_MS && offered) return; // the LF after a CR
    if (scanned && keys.elsewhere) [keys.elsewhere.value, field.value] = [keys.before, keys.text];
    if (!field.value.trim()) return; // only the button measures a part without an id
    closeDialogs();
    lastEntry = event.timeStamp;
    field.focus();
    submit();
  }

  function submit() {
    const id = field.value.trim();
    [field.value, offered] = ["", false];
    entered(id);
  }

  function pressed(event) {
    const shortcut = event.metaKey || (event.ctrlKey && !event.altKey); // AltGr is Ctrl with Alt
    const character = event.key?.length === 1 && !shortcut;
    const other = otherField(event.target);
    if (other) {
      run = null;
      if (!character || event.key === " " || other === event.target) return;
      closeDialogs();
      other.focus();
      other.select();
    } else if (event.key === "Enter" || event.key === "Tab") ended(event);
    else if (EDITING.includes(event.key)) [run, offered] = [null, offered && event.target !== field];
    else if (character) typed(event);
  }

  document.addEventListener("keydown", pressed, true);
  field.addEventListener("input", () => (offered = false));
  field.addEventListener("blur", () => requestAnimationFrame(showEnd));
  field.form.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  // A button that kept the focus after a click would take a later Enter or space for a press.
  document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());

  // Offers an id again, until it is entered or typed over. What someone is typing stays.
  return (id) => {
    if (field.value && !offered) return;
    [field.value, offered] = [id, Boolean(id)];
    showEnd();
  };
}
