// Finding a slice by its name, or by its number on an axis that has no names.

import { element } from "../dom.js";
import { axisTitle, colourOf, whole } from "../words.js";

const MOST_MATCHES = 8;

export function sliceSearch(views) {
  const matches = element("ul", { class: "matches card", "aria-live": "polite" });
  const input = () => {
    const wanted = field.value.trim().toLowerCase();
    const all = wanted ? views.flatMap((view) => matching(view, wanted)) : [];
    all.sort((one, other) => one.name.length - other.name.length);
    const rest = all.length - MOST_MATCHES;
    const remark = rest > 0 ? `and ${whole(rest)} more` : wanted && !all.length && "No slice has that name.";
    matches.replaceChildren(
      ...all.slice(0, MOST_MATCHES).map((match) => row(match, () => matches.replaceChildren())),
      ...(remark ? [element("li", { class: "muted" }, remark)] : []),
    );
  };
  const label = "Find a slice by name";
  const field = element("input", { type: "search", placeholder: label, "aria-label": label, input, focus: input });
  const submit = (event) => {
    event.preventDefault();
    matches.querySelector("button")?.click();
  };
  const form = element("form", { class: "search", role: "search", submit }, field, matches);
  form.addEventListener("focusout", (event) => form.contains(event.relatedTarget) || matches.replaceChildren());
  // Safari gives a pressed button no focus, so the list would close before the click.
  matches.addEventListener("mousedown", (event) => event.preventDefault());
  return form;
}

function matching(view, wanted) {
  const { slice_names, labels } = view.mode;
  if (slice_names) {
    return slice_names.flatMap((name, index) => (name.toLowerCase().includes(wanted) ? [{ view, index, name }] : []));
  }
  const index = /^\d+$/.test(wanted) ? Number(wanted) : Infinity;
  return index < labels.length ? [{ view, index, name: String(index) }] : [];
}

function row({ view, index, name }, close) {
  const { labels, confidence } = view.grouping;
  const place = labels[index] < 0 ? "in no cluster" : `cluster ${labels[index]}`;
  const sure = confidence && labels[index] >= 0 ? `, confidence ${confidence[index].toFixed(2)}` : "";
  const click = () => {
    view.showSlice(index);
    close();
  };
  const button = element(
    "button",
    { type: "button", class: colourOf(labels[index]), click },
    element("strong", { class: "clipped" }, name),
    element("span", { class: "clipped muted" }, `${axisTitle(view.mode)}: ${place}${sure}`),
  );
  return element("li", {}, button);
}
