// A result's sections: triclusters, clusters and marginals, each with its plots.

import { jobPath, request } from "./api.js";
import { element, notice, revealer } from "./dom.js";
import { downloads } from "./downloads.js";
import { axisTitle, blockSize, capitalised, counted, members, rounded, whole } from "./words.js";

const FIRST_ROWS = 6;
const PALETTE_SIZE = 7;
// Scripts that the service's own font lacks. In an SVG the browser's fonts draw them.
const BEYOND_PLOT_FONT = /[^\u0000-\u052f\u1e00-\u22ff]/;

export function resultSections(job, result, service, signal) {
  const names = result.modes.flatMap((mode) => [mode.name ?? "", ...(mode.slice_names ?? [])]);
  const format = names.some((name) => BEYOND_PLOT_FONT.test(name)) ? "svg" : "png";
  const plotOf = (name, mode, description) =>
    plot(
      `${jobPath(job.id)}/plots/${name}.${format}?axis=${mode.axis}`,
      `${description} ${axisTitle(mode)}`,
      signal,
    );
  const perAxis = (draw) => element("div", { class: "thirds" }, result.modes.map(draw));
  const cutsAtGap = result.modes.some((mode) => mode.diagnostics.gap !== null);
  return [
    section(
      "Triclusters",
      "The data seen along each axis, with the slices in cluster order so that blocks show.",
      perAxis((mode) => plotOf("triclusters", mode, "The reordered data, seen along")),
      result.triclusters.length > 0 && triclusterTable(result),
    ),
    section(
      "Clusters",
      "How alike every two slices are. A good cluster is a solid square on the diagonal.",
      perAxis((mode) =>
        element("div", {}, plotOf("similarity", mode, "Similarity matrix of"), clusterList(mode)),
      ),
    ),
    section(
      "Marginals",
      "Each slice's summed similarity to all the others." +
        (cutsAtGap ? " The method looks for clusters above the widest gap." : ""),
      perAxis((mode) => plotOf("marginals", mode, "Sorted marginals of")),
    ),
    section("Downloads", null, ...downloads(job, result, service)),
  ];
}

function section(title, explanation, ...content) {
  return element(
    "section",
    { id: title.toLowerCase() },
    element("h2", {}, title),
    explanation && element("p", {}, explanation),
    element("div", { class: "card" }, content),
  );
}

// Fetched by script, since an img element cannot send the API key.
function plot(path, description, signal) {
  const place = element("div", { class: "plot loading" }, "Drawing…");
  const load = async () => {
    const address = URL.createObjectURL(await request(path, { signal }));
    signal.addEventListener("abort", () => URL.revokeObjectURL(address));
    const image = element("img", { src: address, alt: description });
    await image.decode();
    return image;
  };
  load()
    .catch((error) => notice("error", "Cannot draw this plot", error.message))
    .then((content) => {
      place.replaceChildren(content);
      place.classList.remove("loading");
    });
  return place;
}

/** Put the first items into `list`, and give a button for the rest, if there are more. */
function fill(list, items, noun, draw) {
  const first = items.length > FIRST_ROWS + 2 ? FIRST_ROWS : items.length;
  list.append(...items.slice(0, first).map(draw));
  const showRest = () => items.slice(first).forEach((item, at) => list.append(draw(item, first + at)));
  return first < items.length && revealer(`Show all ${counted(items.length, noun)}`, list, showRest);
}

function memberText(mode, indices, most) {
  const items = members(mode, indices);
  const joined = (some) => some.map((item) => item.text).join(", ");
  if (items.length <= most + 1) return element("div", {}, joined(items));
  const text = element("div", {}, `${joined(items.slice(0, most))} `);
  const left = items.slice(most).reduce((sum, item) => sum + item.count, 0);
  text.append(revealer(`and ${whole(left)} more`, text, () => (text.firstChild.data = joined(items))));
  return text;
}

function clusterList(mode) {
  const list = element("ul", { "aria-label": `Clusters of ${axisTitle(mode)}` });
  const more = fill(list, mode.clusters, "cluster", (cluster, number) =>
    element(
      "li",
      {},
      element(
        "div",
        { class: "cluster-head" },
        element("span", { class: `swatch colour-${number % PALETTE_SIZE}` }),
        element("strong", {}, `Cluster ${number}`),
        element(
          "span",
          { class: "muted" },
          `${counted(cluster.indices.length, "slice")}, ` +
            `similarity ${cluster.mean_similarity.toFixed(2)}`,
        ),
      ),
      memberText(mode, cluster.indices, 10),
    ),
  );
  return element("div", { class: "clusters" }, list, more);
}

function triclusterTable({ modes, triclusters }) {
  const heading = (text, attributes) => element("th", { scope: "col", ...attributes }, text);
  const figure = (text) => element("td", { class: "number" }, text);
  const head = element(
    "tr",
    {},
    heading("Block"),
    heading("Size"),
    modes.map((mode) => heading(capitalised(axisTitle(mode)))),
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
      modes.map((mode) =>
        element("td", { class: "members" }, memberText(mode, block.indices[mode.axis], 4)),
      ),
      figure(rounded(block.mean)),
      figure(rounded(block.strength)),
      figure(block.p_value < 1e-9 ? "< 1e-9" : rounded(block.p_value)),
    ),
  );
  const table = element("table", {}, element("thead", {}, head), body);
  const region = { class: "scroller", role: "region", tabindex: 0, "aria-label": "Triclusters" };
  return element("div", {}, element("div", region, table), more);
}
