// The methods, and the form fields for every other parameter and reading option.

import { element } from "./dom.js";

const PAPER_OPTIONS = ["epsilon", "normalize", "rounds"];

export const METHODS = {
  auto: {
    sentence: "Chooses for you between a few blocks, groups and nothing, and says what it chose.",
    options: ["n_clusters"],
  },
  "msc-dbscan": {
    sentence: "The published method: finds the slices that stand out, and splits them into groups.",
    options: PAPER_OPTIONS,
  },
  refined: {
    sentence: "Finds the few slices that stand out together, even in weak or overlapping blocks.",
    options: [],
  },
  partition: {
    sentence: "Sorts all the slices into groups, for data in which nothing is mere background.",
    options: ["n_clusters"],
  },
  msc: {
    sentence: "The first step of msc-dbscan alone: at most one group on each axis.",
    options: PAPER_OPTIONS,
  },
};

export function applies(name, method) {
  const specific = Object.values(METHODS).some(({ options }) => options.includes(name));
  return !specific || METHODS[method].options.includes(name);
}

/** Fill `place` with a control for each of the service's fields, set to `values`. */
export function showOptions(place, fields, values = {}) {
  const others = fields.filter((field) => field.name !== "method");
  place.replaceChildren(...others.map((field) => option(place.id, field, values[field.name])));
}

function option(prefix, { name, description, choices, default: usual }, value) {
  const id = `${prefix}-${name}`;
  const attributes = { id, name, "aria-describedby": `${id}-help` };
  const offered = usual === null ? ["", ...choices] : choices;
  const control = choices.length
    ? element("select", attributes, offered.map((choice) => new Option(choice || "not set", choice)))
    : element("input", { ...attributes, type: "text", autocapitalize: "off", spellcheck: "false" });
  control.value = asText(value ?? usual ?? "");
  return element(
    "div",
    { "data-option": name },
    element("label", { for: id }, name),
    control,
    element("p", { id: `${id}-help` }, description),
  );
}

const asText = (value) =>
  Array.isArray(value) ? value.map((item) => item ?? "auto").join(",") : String(value);

/** A job's options, less `missing=error`, which is seldom chosen and would make `auto` refuse. */
export function optionsOf({ parameters, read_options }) {
  return { ...parameters, ...read_options, missing: parameters.missing === "error" ? null : parameters.missing };
}

/** Bring the options that `message` names to the front of `place`. Says whether there were any. */
export function suggestOptions(place, message) {
  const words = new Set(message.split(/\W+/));
  const named = [...place.children].filter(({ dataset }) => words.has(dataset.option));
  for (const option of named) option.classList.add("suggested");
  place.prepend(...named);
  return named.length > 0;
}

/** What sets a job apart from the defaults, such as "Method msc, rounds 2". */
export function describeParameters(job, fields, used = null) {
  const options = optionsOf(job);
  if (options.method === "auto") delete options.missing;
  const chosen = fields
    .filter(({ name }) => name !== "method" && options[name] != null)
    .filter(({ name, default: usual }) => asText(options[name]) !== usual)
    .map(({ name }) => `${name} ${asText(options[name])}`);
  const method = used && used !== options.method ? `${used}, chosen by auto` : options.method;
  return [`Method ${method}`, ...chosen].join(", ");
}

/** The method, and the options in `place` that are filled in and apply to it. */
export function readOptions(place, method) {
  const entries = [...place.querySelectorAll("input, select")]
    .filter(({ name, value }) => value !== "" && applies(name, method))
    .map(({ name, value }) => [name, value]);
  return { ...Object.fromEntries(entries), method };
}
