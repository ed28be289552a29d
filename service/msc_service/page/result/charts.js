// A cluster's profiles, and the strip of an axis's labels, drawn from the result's own numbers.

import { drawn, element, sized } from "../dom.js";
import { axisTitle, colourOf, figures, fullName, shortened, sliceName } from "../words.js";

const BARS = 6;
const STRIP_COLUMNS = 400;
const EFFECT = "The first bar's length: the difference, in standard deviations";

/** Curves along a scale; otherwise bars for the slices that set the cluster apart most. */
export function profileChart(profile, mode, modes) {
  const along = modes[profile.axis];
  const third = modes[3 - mode.axis - profile.axis];
  const bySpread = profile.differs_in === "spread";
  let caption = `${bySpread ? "Spread" : "Mean"} ${along.name ? `by ${shortened(along.name)}` : `along axis ${along.axis}`}`;
  if (profile.within !== null) {
    const name = sliceName(third, profile.within);
    const noun = third.name && !Number.isNaN(Number(name)) ? `${shortened(third.name)} ` : "";
    caption += `, in ${third.slice_names ? noun + name : `slice ${name} of axis ${third.axis}`}`;
  }
  const asCurve = (along.ordered && !bySpread) || !profile.top.length;
  return element(
    "figure",
    { class: "profile" },
    element("figcaption", {}, caption),
    asCurve ? curves(profile, along) : bars(profile, along),
  );
}

function bars({ top, differs_in, n_apart }, along) {
  const rows = top.slice(0, BARS).map(({ index, mean, rest, spread, rest_spread, effect }) => {
    const change = (Math.SQRT2 * (spread - rest_spread)) / (Math.hypot(spread, rest_spread) || 1);
    return differs_in === "mean"
      ? { index, pair: [mean, rest], size: effect }
      : { index, pair: [spread, rest_spread], size: change };
  });
  const sizes = rows.map(({ size }) => size);
  const low = Math.min(0, ...sizes);
  const range = Math.max(0, ...sizes) - low || 1;
  const cells = rows.map(({ index, pair, size }, rank) => {
    const name = sliceName(along, index);
    const bar = sized(element("span", { class: rank < n_apart ? "bar" : "bar faint" }), {
      left: (Math.min(size, 0) - low) / range,
      width: Math.abs(size) / range,
    });
    const zero = sized(element("span", { class: "zero" }), { left: -low / range });
    const [own, rest] = figures(...pair);
    return element(
      "tr",
      {},
      element("th", { scope: "row", class: "clipped", title: fullName(along, index) }, name),
      element("td", { class: "track", title: `Effect size ${size.toFixed(2)}` }, bar, zero),
      element("td", { class: "number own" }, own),
      element("td", { class: "number muted" }, rest),
    );
  });
  const head = ["", `effect ${rows[0].size.toFixed(1)}`, "cluster", "rest"].map((text, at) =>
    element("th", { scope: "col", class: at > 1 && "number", title: at === 1 && EFFECT }, text),
  );
  const thead = element("thead", {}, element("tr", {}, head));
  return element("table", { class: "bars" }, thead, element("tbody", {}, cells));
}

function curves({ indices, mean, rest, stretch, top }, along) {
  if (!indices.length) return element("p", { class: "muted" }, "No cell was observed.");
  const values = [...mean, ...(rest ?? [])];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const last = along.labels.length - 1;
  const x = (index) => (100 * index) / (last || 1);
  const y = (value) => (high > low ? 96 - (92 * (value - low)) / (high - low) : 50);
  const line = (series, name) =>
    drawn("polyline", { class: name, points: series.map((v, at) => `${x(indices[at])},${y(v)}`) });
  const cursor = drawn("line", { class: "cursor", y1: 0, y2: 100 });
  const readout = element("p", { class: "readout" });
  const read = (index) => {
    const distances = indices.map((each) => Math.abs(each - index));
    const at = distances.indexOf(Math.min(...distances));
    const [own, others] = figures(mean[at], rest?.[at] ?? mean[at]);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, x(indices[at]));
    readout.replaceChildren(
      element("span", { class: "clipped muted" }, `At ${sliceName(along, indices[at])}:`),
      element("span", { class: "key own" }, `cluster ${own}`),
      rest ? element("span", { class: "key" }, `rest ${others}`) : "",
    );
  };
  const pointermove = (event) => {
    const { left, width } = event.currentTarget.getBoundingClientRect();
    read((last * (event.clientX - left)) / width);
  };
  const label = `Profile along ${axisTitle(along)}`;
  const picture = drawn(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label, pointermove },
    stretch && drawn("rect", { x: x(stretch[0]), width: x(stretch[1] - stretch[0]), height: 100 }),
    cursor,
    rest && line(rest, "rest"),
    line(mean, "own"),
  );
  read(top[0]?.index ?? 0);
  return [element("div", { class: "curves" }, scale("y", figures(high, low)), picture, ends(along)), readout];
}

const scale = (name, texts) =>
  element("div", { class: `scale ${name}` }, texts.map((text) => element("span", { class: "clipped" }, text)));

function ends(mode) {
  const last = mode.labels.length - 1;
  const places = last >= 8 ? [0, last, Math.round(last / 2)] : [0, last];
  const ruler = scale("x", places.map((index) => sliceName(mode, index)));
  if (last >= 8) sized(ruler.lastChild, { left: places[2] / last });
  return ruler;
}

/** The labels in the axis's own order, with the cluster `chosen` raised above the others. */
export function labelStrip(mode, labels, chosen) {
  const columns = Math.min(labels.length, STRIP_COLUMNS);
  const shown = new Array(columns).fill(-1);
  labels.forEach((label, index) => {
    // Where slices share a column, a small cluster must not be lost among the background.
    const column = Math.floor((index * columns) / labels.length);
    if (label >= 0 && shown[column] !== chosen) shown[column] = label;
  });
  const marks = shown.map((label, x) => {
    const y = label === chosen ? 0 : 0.45;
    return drawn("rect", { class: colourOf(label), x, y, width: 1, height: 1 - y });
  });
  const label = `The clusters along ${axisTitle(mode)}, in its own order`;
  const frame = { viewBox: `0 0 ${columns} 1`, preserveAspectRatio: "none", role: "img", "aria-label": label };
  return element("div", { class: "strip", title: label }, drawn("svg", frame, marks), ends(mode));
}
