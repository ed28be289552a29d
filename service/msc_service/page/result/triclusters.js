// The table of triclusters.

import { element, fill, revealer } from "../dom.js";
import { axisTitle, blockSize, capitalised, members, pValue, rounded, whole } from "../words.js";

const FIRST_MEMBERS = 4;
// An axis is shown with signs when this share of its weight pulls against the rest.
const OPPOSED_SHARE = 0.1;

export function triclusterTable({ modes, triclusters }) {
  const heading = (text, attributes) => element("th", { scope: "col", ...attributes }, text);
  const figure = (text) => element("td", { class: "number" }, text);
  const head = element(
    "tr",
    {},
    heading("Block"),
    heading("Size"),
    modes.map((mode) => heading(capitalised(axisTitle(mode)), { class: "clipped" })),
    heading("Mean", { class: "number" }),
    heading("Strength", { class: "number", title: "The signal, in noise standard deviations" }),
    heading("p-value", { class: "number", title: "The chance of such a block in noise, at most" }),
  );
  const body = element("tbody");
  const more = fill(body, triclusters, "tricluster", (block, number) =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, `T${number}`),
      element("td", {}, blockSize(block)),
      modes.map((mode) => element("td", { class: "side" }, side(block, mode))),
      figure(rounded(block.mean)),
      figure(rounded(block.strength)),
      figure(pValue(block)),
    ),
  );
  const table = element("table", {}, element("thead", {}, head), body);
  const region = { class: "scroller", role: "region", tabindex: 0, "aria-label": "Triclusters" };
  return element("div", {}, element("div", region, table), more);
}

/** The block's slices on one axis: in two camps, where their loadings have opposite signs. */
function side(block, mode) {
  const indices = block.indices[mode.axis];
  const weights = block.loadings?.[mode.axis] ?? [];
  const negative = weights.reduce((sum, weight) => sum + Math.min(weight, 0) ** 2, 0);
  if (Math.min(negative, 1 - negative) <= OPPOSED_SHARE) {
    return indices.length === mode.labels.length ? `all ${whole(indices.length)}` : memberText(mode, indices);
  }
  return [["+", 1], ["−", -1]].map(([mark, sign]) => {
    const text = memberText(mode, indices.filter((_, at) => (weights[at] < 0 ? -1 : 1) === sign));
    text.prepend(element("span", { class: "sign", title: "The + and the − slices move in opposite directions" }, mark));
    return text;
  });
}

function memberText(mode, indices) {
  const items = members(mode, indices);
  const joined = (some) => some.map((item) => item.text).join(", ");
  if (items.length <= FIRST_MEMBERS + 1) return element("div", {}, joined(items));
  const words = new Text(`${joined(items.slice(0, FIRST_MEMBERS))} `);
  const text = element("div", {}, words);
  const left = items.slice(FIRST_MEMBERS).reduce((sum, item) => sum + item.count, 0);
  text.append(revealer(`and ${whole(left)} more`, text, () => (words.data = joined(items))));
  return text;
}
