// Links to a result's files.

import { jobPath, request } from "../api.js";
import { element, showError } from "../dom.js";
import { currentKey } from "../key.js";
import { axisTitle, byteSize, capitalised } from "../words.js";

const PLOTS = ["profiles", "embedding", "labels", "triclusters", "similarity", "marginals"];

/** A maker of links to the job's files. A download that fails says so in `failure`. */
export function fileLinks(job, failure) {
  return (label, path, filename = path.split("/").pop()) => {
    const href = `${jobPath(job.id)}/${path}`;
    const click = (event) => {
      // A plain link cannot send the API key.
      if (!currentKey()) return;
      event.preventDefault();
      save(href, filename).catch((error) => showError(failure, "Cannot download", error));
    };
    return element("a", { href, download: filename, click }, label);
  };
}

export function downloads(job, result, service) {
  const failure = element("div", { role: "alert" });
  const link = fileLinks(job, failure);
  const plotLinks = (name) => [
    `${capitalised(name)}: `,
    link("PNG", `plots/${name}.png`),
    " · ",
    link("SVG", `plots/${name}.svg`),
  ];
  const matrixLink = (mode) => {
    const bytes = 8 * mode.labels.length ** 2;
    const title = capitalised(axisTitle(mode));
    return bytes > service.max_similarity_bytes
      ? [title, remark("too large to download")]
      : [
          link(title, `similarity/${mode.axis}.npy`, `similarity-${mode.axis}.npy`),
          remark(`.npy, ${byteSize(bytes)}`),
        ];
  };
  const groups = [
    group("Result", [
      [link("Labels", "labels.csv"), remark("CSV, one row a slice")],
      [
        link("Labels with more", "labels.csv?extra=confidence,stability,levels", "labels-full.csv"),
        remark("confidence, stability, levels"),
      ],
      [link("Full result", "result", "result.json"), remark("JSON")],
    ]),
    group("Plots", PLOTS.map(plotLinks)),
    group("Similarity matrices", result.modes.map(matrixLink)),
  ];
  return [element("div", { class: "thirds downloads" }, groups), failure];
}

const remark = (text) => element("span", { class: "muted" }, ` ${text}`);

function group(title, rows) {
  const list = element("ul", {}, rows.map((row) => element("li", {}, row)));
  return element("div", {}, element("h3", {}, title), list);
}

async function save(path, filename) {
  const href = URL.createObjectURL(await request(path));
  element("a", { href, download: filename }).click();
  // Some browsers read the address only after their own "save as" dialog.
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
