// Making and updating the page's elements. Every string goes in as text.
export const $ = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];
const shown = new Map();

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const button = (text, onclick, properties = {}) => make("button", { type: "button", onclick, ...properties }, text);

// Only when `data` has changed, so that what is being typed, ticked or clicked stays.
export function whenChanged(key, data, update) {
  const text = JSON.stringify(data);
  if (shown.get(key) !== text) update(data);
  shown.set(key, text);
}

export const fill = (id, data, build) => whenChanged(id, data, () => $(id).replaceChildren(...build(data)));
export const say = (id, text) => fill(id, text, () => (text ? [text] : []));
export const paragraphs = (className) => (texts) => texts.map((text) => make("p", { className }, text));

// `options` are pairs of a value and its label.
export function setOptions(select, options) {
  const [text, chosen] = [JSON.stringify(options), select.value];
  if (select.dataset.options === text) return;
  select.dataset.options = text;
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value)));
  select.value = chosen;
}
