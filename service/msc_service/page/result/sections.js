// A result's sections: the clusters with their profiles, then the triclusters and the plots.

import { jobPath, request } from "../api.js";
import { AxisView } from "./clusters.js";
import { element, notice } from "../dom.js";
import { downloads, fileLinks } from "./downloads.js";
import { sliceSearch } from "./search.js";
import { triclusterTable } from "./triclusters.js";
import { axisTitle } from "../words.js";

// Scripts that the service's own font lacks. In an SVG the browser's fonts draw them.
const BEYOND_PLOT_FONT = /[^\u0000-\u052f\u1e00-\u22ff]/;

/** The clusters, which lead, and the sections of evidence that follow. */
export function resultSections(job, result, service, runAgain, signal) {
  const { modes } = result;
  const names = modes.flatMap((mode) => [mode.name ?? "", ...(mode.slice_names ?? [])]);
  const format = names.some((name) => BEYOND_PLOT_FONT.test(name)) ? "svg" : "png";
  const plotOf = (name, description, mode, query = "") =>
    plot(
      `${jobPath(job.id)}/plots/${name}.${format}?axis=${mode.axis}${query}`,
      `${description} ${axisTitle(mode)}`,
      signal,
    );
  const perAxis = (...what) => element("div", { class: "thirds" }, modes.map((mode) => plotOf(...what, mode)));

  const maps = perAxis("embedding", "Map of");
  const failure = element("div", { role: "alert" });
  const views = modes.map((mode) => {
    const showMap = (level) => maps.children[mode.axis].replaceWith(plotOf("embedding", "Map of", mode, `&level=${level}`));
    const cut = (count) => {
      const { n_clusters: given } = result.parameters;
      const counts = modes.map(({ axis }) => (axis === mode.axis ? count : (given?.[axis] ?? null)));
      runAgain({ n_clusters: counts });
    };
    const link = fileLinks(job, failure);
    return new AxisView(mode, modes, { link, onLevel: showMap, cut: result.method_used === "partition" && cut });
  });
  const cutsAtGap = modes.some((mode) => mode.diagnostics.gap !== null);
  const clusters = element(
    "section",
    { id: "clusters" },
    element("div", { class: "section-head" }, element("h2", {}, "Clusters"), sliceSearch(views)),
    failure,
    views.toSorted((one, other) => !one.mode.clusters.length - !other.mode.clusters.length).map((view) => view.node),
  );
  const evidence = [
    section("Maps", "Each point is a slice, and those that are alike lie close. A hollow one is unsure.", maps),
    section(
      "Triclusters",
      "The data seen along each axis, with the slices in cluster order so that blocks show.",
      perAxis("triclusters", "The reordered data, seen along"),
      result.triclusters.length > 0 && triclusterTable(result),
    ),
    section(
      "Similarity",
      "How alike every two slices are. A good cluster is a solid square on the diagonal.",
      perAxis("similarity", "Similarity matrix of"),
    ),
    cutsAtGap &&
      section(
        "Marginals",
        "Each slice's summed similarity to all the others. The method looks for clusters above the widest gap.",
        perAxis("marginals", "Sorted marginals of"),
      ),
    section("Downloads", null, ...downloads(job, result, service)),
  ];
  return { clusters, evidence: evidence.filter(Boolean) };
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
