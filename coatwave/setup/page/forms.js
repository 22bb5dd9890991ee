// Inputs whose values live on the server. What is typed is sent when its field is left, and it
// stays in the field until the server has accepted it or the user has discarded it.
import { button, make } from "./elements.js";

const forms = new Set();
let queue = Promise.resolve();

// Changes reach the server one at a time, in the order in which they were made.
export function inTurn(task) {
  const result = queue.then(task);
  queue = result.catch(() => {});
  return result;
}

// The titles of the forms that hold something which the server does not have.
export const unsent = () => [...forms].filter((form) => form.pending).map((form) => form.title);

export async function sendAll() {
  await Promise.all([...forms].map((form) => form.commit()));
  await queue;
}

export class Form {
  title;
  problem = make("p", { className: "problem", role: "alert" });
  #inputs;
  #submit;
  #known = {}; // the server's values
  #typedOver = new Map(); // for each input that was typed in, the server's value at that time

  // `submit` gets the changed values by name, and gives the reason if they are refused.
  constructor(title, inputs, submit) {
    [this.title, this.#inputs, this.#submit] = [title, inputs, submit];
    for (const [name, input] of Object.entries(inputs)) {
      input.addEventListener("input", () => {
        if (!this.#typedOver.has(name)) this.#typedOver.set(name, this.#known[name]);
        if (input.value === this.#known[name]) this.#typedOver.delete(name);
        if (!this.pending) this.problem.replaceChildren();
      });
      input.addEventListener("change", () => this.commit());
      input.addEventListener("keydown", (event) => event.key === "Enter" && this.commit());
    }
    forms.add(this);
  }

  get pending() {
    return this.#typedOver.size > 0;
  }

  show(values) {
    this.#known = values;
    for (const [name, input] of Object.entries(this.#inputs)) {
      if (!this.#typedOver.has(name) && input.value !== values[name]) input.value = values[name];
    }
  }

  close() {
    forms.delete(this);
  }

  discard() {
    return inTurn(() => this.#discard(Object.keys(this.#inputs)));
  }

  commit() {
    return inTurn(async () => {
      if (!this.pending) return;
      const typed = Object.fromEntries([...this.#typedOver.keys()].map((name) => [name, this.#inputs[name].value]));
      const disputed = Object.keys(typed).find((name) => ![this.#typedOver.get(name), typed[name]].includes(this.#known[name]));
      if (disputed) return this.#ask(disputed, typed[disputed]);
      const refusal = await this.#submit(typed);
      if (refusal) return this.#explain(refusal, button("Discard what I typed", () => this.discard()));
      for (const name of Object.keys(typed)) {
        if (this.#inputs[name].value === typed[name]) this.#typedOver.delete(name);
        else this.#typedOver.set(name, this.#known[name]); // the user has typed on meanwhile
      }
      this.#discard([]);
    });
  }

  #ask(name, typed) {
    const [now, label] = [this.#known[name], this.#inputs[name].ariaLabel];
    const keep = () => (this.#typedOver.set(name, now), this.commit());
    const drop = () => (this.#discard([name]), this.commit());
    this.#explain(`${label} was changed to “${now}” while you typed “${typed}”. Which is right?`, button(`Use “${typed}”`, keep), button(`Use “${now}”`, drop));
  }

  // The same words keep their buttons, since one of them may be in the middle of a click.
  #explain(text, ...buttons) {
    if (this.problem.firstChild?.textContent !== text) this.problem.replaceChildren(text, ...buttons);
  }

  #discard(names) {
    for (const name of names) this.#typedOver.delete(name);
    this.problem.replaceChildren();
    this.show(this.#known);
  }
}

// One row for each item, found by the item's id. A row is updated in place, so that it keeps the
// focus, and it outlasts its item while it holds something that was not sent.
export class Rows {
  #root;
  #build;
  #rows = new Map();

  // `build(id)` gives { element, form, show(item) }.
  constructor(root, build) {
    [this.#root, this.#build] = [root, build];
  }

  isPending(id) {
    return Boolean(this.#rows.get(id)?.form.pending);
  }

  show(items) {
    for (const [id, { element, form }] of this.#rows) {
      if (form.pending || items.some((item) => item.id === id)) continue;
      element.remove();
      form.close();
      this.#rows.delete(id);
    }
    const elements = items.map((item) => {
      if (!this.#rows.has(item.id)) this.#rows.set(item.id, this.#build(item.id));
      this.#rows.get(item.id).show(item);
      return this.#rows.get(item.id).element;
    });
    elements.forEach((element, index) => {
      const inPlace = [...this.#root.children].filter((child) => elements.includes(child))[index];
      if (inPlace !== element) this.#root.insertBefore(element, inPlace ?? null);
    });
  }
}
