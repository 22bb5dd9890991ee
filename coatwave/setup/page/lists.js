// The lists of regions and of tolerances. `send(action, fields)` gives the reason of a refusal,
// and `act` is the same for a button: it waits for its turn, and shows the refusal itself.
import { $, button, make, setOptions } from "./elements.js";
import { Form, Rows } from "./forms.js";
import { fitted, kindOf, numbersOf } from "./shapes.js";

const LAYOUTS = { rectangle: "x, y, width, height", circle: "x, y, radius", polygon: "x, y of each corner" };
const RULES = [
  ["every spot", "for every spot"],
  ["mean", "for the mean only"],
  ["80/20", "by the 80/20 rule"],
  ["90/10", "by the 90/10 rule"],
  ["", "by the default rule"],
];
const RULE_HINTS = {
  "every spot": "The mean and every spot must lie within the limits.",
  mean: "Only the mean must lie within the limits. A bare spot can pass.",
  "80/20": "No spot may lie under 80 % of min or over max. Up to 20 % of the area may lie under min.",
  "90/10": "No spot may lie under 90 % of min or over max. Up to 10 % of the area may lie under min.",
  "": "The mean must lie within the limits. A bare spot fails, as does over a fifth of the area clearly outside.",
};

const limitsText = ({ min, max }) => (min && max ? `${min} to ${max} µm` : min ? `at least ${min} µm` : `at most ${max} µm`);

// Gives the function that shows a state.
export function regionList(send, act) {
  let state;
  const rows = new Rows($("regions"), (id) => {
    let region;
    const inputs = { name: make("input", { ariaLabel: "Name" }), numbers: make("input") };
    const place = (numbers) => ["region", { id, shape: kindOf(region), numbers }];
    const form = new Form("", inputs, async (typed) =>
      ("name" in typed && (await send("rename", { id, to: typed.name }))) || ("numbers" in typed && send(...place(typed.numbers))));
    const question = make("p", { className: "problem", role: "alert" });
    const removeNow = () => (question.replaceChildren(), act("remove", { id }));
    const remove = button("✕", () => {
      const own = state.tolerances.filter((tolerance) => tolerance.region === id);
      if (!own.length) return removeNow();
      const listed = own.map((tolerance) => `${tolerance.layer}, ${limitsText(tolerance)}`).join("; ");
      question.replaceChildren(`This region has limits of its own (${listed}). They would be removed with it.`,
        button("Remove region and limits", removeNow), button("Keep the region", () => question.replaceChildren()));
    });
    const bringIn = button("Move it in", () => act(...place(numbersOf(fitted(region, state.camera.shape.toReversed())))));
    const misfit = make("p", { className: "problem" }, "This region does not fit the image.", bringIn);
    const show = (item) => {
      region = item;
      form.title = `the region “${item.name}” in step 2`;
      form.show({ name: item.name, numbers: numbersOf(item) });
      inputs.numbers.title = inputs.numbers.ariaLabel = LAYOUTS[kindOf(item)];
      remove.title = remove.ariaLabel = `Remove ${item.name}`;
      misfit.hidden = item.fits;
    };
    return { element: make("div", { className: "region" }, inputs.name, inputs.numbers, remove, form.problem, question, misfit), form, show };
  });
  return (now) => rows.show((state = now).regions);
}

// A new row exists only on the page until it has a limit. The page chooses its id.
export function toleranceList(send, act) {
  let state;
  let blanks = [];
  const addBlank = (asked) => {
    const taken = [...state.tolerances, ...blanks];
    const places = ["", ...state.regions.map(({ id }) => id)].flatMap((region) => state.layers.map((layer) => ({ layer, region })));
    const place = places.find((x) => !taken.some(({ layer, region }) => layer === x.layer && region === x.region)) ?? places[0];
    blanks.push({ id: Math.random().toString(36).slice(2), ...place, min: "", max: "", rule: "every spot", isNew: true, asked });
  };
  const rows = new Rows($("tolerances"), (id) => {
    let tolerance;
    const inputs = {
      layer: make("select", { ariaLabel: "Layer" }),
      region: make("select", { ariaLabel: "Region" }),
      min: make("input", { ariaLabel: "Minimum", placeholder: "min", inputMode: "decimal" }),
      max: make("input", { ariaLabel: "Maximum", placeholder: "max", inputMode: "decimal" }),
      rule: make("select", { ariaLabel: "Rule" }),
    };
    const form = new Form("a tolerance in step 4", inputs, (typed) => {
      if (!(inputs.min.value + inputs.max.value).trim()) return "Type a minimum, a maximum or both. To remove the tolerance, press ✕.";
      const { layer, region, rule, isNew } = tolerance;
      return send("tolerance", isNew ? { id, new: "yes", layer, region, rule, ...typed } : { id, ...typed });
    });
    const remove = button("✕", async () => {
      await form.discard();
      if (!tolerance.isNew) return act("remove-tolerance", { id });
      blanks = blanks.filter((blank) => blank.id !== id);
      show(state);
    }, { title: "Remove this tolerance", ariaLabel: "Remove this tolerance" });
    const hint = make("p", { className: "quiet" });
    setOptions(inputs.rule, RULES);
    const element = make("div", { className: "tolerance" },
      make("div", {}, inputs.layer, "in", inputs.region, remove),
      make("div", {}, inputs.min, "to", inputs.max, "µm", inputs.rule), hint, form.problem);
    const showRow = (item) => {
      const { layers, regions, tolerances } = state;
      const others = tolerances.some(({ layer, region }) => region && layer === inputs.layer.value);
      const everywhere = !regions.length ? "the whole image" : others ? "every other region" : "every region";
      setOptions(inputs.layer, layers.map((name, index) => [name, index || layers.length === 1 ? `Layer: ${name}` : "Total of all layers"]));
      setOptions(inputs.region, [["", everywhere], ...regions.map((region) => [region.id, region.name])]);
      form.show((tolerance = item));
      const text = RULE_HINTS[inputs.rule.value] + (item.spot ? ` The side of a spot is ${item.spot}.` : "");
      if (hint.textContent !== text) hint.textContent = text;
    };
    return { element, form, show: showRow };
  });

  function show(now) {
    const { tolerances, layers, regions } = (state = now);
    const isPossible = ({ layer, region }) => layers.includes(layer) && (!region || regions.some(({ id }) => id === region));
    const isWanted = (blank) => rows.isPending(blank.id) || (isPossible(blank) && (blank.asked || !tolerances.length));
    blanks = blanks.filter((blank) => !tolerances.some(({ id }) => id === blank.id) && isWanted(blank));
    if (!tolerances.length && !blanks.length) addBlank(false);
    rows.show([...tolerances, ...blanks]);
  }

  $("add-tolerance").onclick = () => (addBlank(true), show(state));
  return show;
}
