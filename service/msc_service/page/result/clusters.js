// One axis's clusters: a list to choose from, the chosen one's profiles, and the levels.

import { labelStrip, profileChart } from "./charts.js";
import { element, fill, revealer } from "../dom.js";
import { axisTitle, capitalised, colourOf, counted, fullName, sliceName, whole } from "../words.js";

const FIRST_MEMBERS = 12;
const MOST_MEMBERS = 2000;
const UNSURE = 0.5;
const OFFERED_CUTS = [2, 3, 4];

export class AxisView {
  /** `link` makes a download link, `onLevel` hears of a switch, and `cut` asks for so many groups. */
  constructor(mode, modes, { link, onLevel, cut }) {
    Object.assign(this, { mode, modes, link, onLevel, cut });
    this.levels = mode.levels ?? [];
    this.node = element("div", { class: "card axis" });
    // Only the mode's own level has no clusters of its own.
    this.#draw(this.levels.findIndex((level) => !level.clusters));
  }

  /** The labels, clusters and confidence of the level that is shown. */
  get grouping() {
    return this.levels[this.level]?.clusters ? this.levels[this.level] : this.mode;
  }

  /** Open the cluster of this slice, and point the slice out. */
  showSlice(index) {
    this.#draw(this.level, this.grouping.labels[index], index);
    (this.node.querySelector(".found") ?? this.node).scrollIntoView({ block: "center" });
    this.node.querySelector("[aria-expanded=true]")?.focus({ preventScroll: true });
  }

  #draw(level, chosen = 0, found = null) {
    this.level = level;
    const { clusters, labels } = this.grouping;
    const head = element(
      "div",
      { class: "axis-head" },
      element("h3", { class: "clipped" }, capitalised(axisTitle(this.mode))),
      element("span", { class: "muted" }, `${counted(clusters.length, "cluster")} among ${counted(labels.length, "slice")}`),
      this.#levelSwitch(),
      clusters.length > 0 ? this.#download() : this.#cutOffer(),
    );
    this.node.replaceChildren(head);
    if (!clusters.length) return;
    this.strip = element("div");
    this.detail = element("div", { class: "detail" });
    this.list = element("div", { class: "cluster-list", role: "group", "aria-label": `Clusters of ${axisTitle(this.mode)}` });
    const more = fill(this.list, clusters, "cluster", (cluster, number) => this.#row(cluster, number), chosen);
    if (more) this.list.append(more);
    this.list.style.setProperty("--rows", clusters.length + 1);
    this.node.append(this.strip, this.list);
    this.#choose(Math.max(chosen, 0), found);
  }

  #levelSwitch() {
    if (this.levels.length < 2) return null;
    const buttons = this.levels.map(({ n_clusters }, level) => {
      const click = () => {
        this.#draw(level);
        this.node.querySelector("[aria-pressed=true]").focus();
        this.onLevel(level);
      };
      const state = { "aria-pressed": String(level === this.level), "aria-label": counted(n_clusters, "cluster") };
      return element("button", { type: "button", click, ...state }, whole(n_clusters));
    });
    const group = { class: "levels", role: "group", "aria-label": `Levels of ${axisTitle(this.mode)}` };
    return element("div", group, element("span", { class: "muted" }, "Coarse to fine"), buttons);
  }

  #cutOffer() {
    const counts = OFFERED_CUTS.filter((count) => 2 * count <= this.mode.labels.length);
    if (!this.cut || !counts.length) return null;
    const buttons = counts.map((count) => {
      const label = `Cut ${axisTitle(this.mode)} into ${count} groups`;
      return element("button", { type: "button", "aria-label": label, click: () => this.cut(count) }, String(count));
    });
    return element("div", { class: "levels" }, element("span", { class: "muted" }, "Cut it anyway, into"), buttons);
  }

  #download() {
    if (this.levels.length < 2) return this.link("Download labels", "labels.csv");
    return this.link("Download labels", `labels.csv?level=${this.level}`, `labels-level-${this.level}.csv`);
  }

  #row({ summary, indices, stability }, number) {
    const click = (event) => {
      // On a narrow screen the detail moves from above the row, which must stay under the finger.
      const before = event.currentTarget.getBoundingClientRect().top;
      this.#choose(number);
      scrollBy(0, event.currentTarget.getBoundingClientRect().top - before);
    };
    return element(
      "button",
      { type: "button", class: `cluster ${colourOf(number)}`, "data-cluster": number, click },
      element("span", { class: "badge" }, element("span", { class: "visually-hidden" }, "Cluster "), String(number)),
      element("span", {}, summary ?? counted(indices.length, "slice")),
      stability != null && stabilityTag(stability),
    );
  }

  #choose(number, found = null) {
    const { clusters, labels } = this.grouping;
    const cluster = clusters[number];
    const [first, second] = cluster.profile ?? [];
    const profiles = first ? [first, cluster.focus ?? second] : [];
    this.detail.className = `detail ${colourOf(number)}`;
    this.detail.replaceChildren(
      element("div", { class: "profiles" }, profiles.map((each) => profileChart(each, this.mode, this.modes))),
      this.#members(cluster, found),
    );
    for (const row of this.list.querySelectorAll(".cluster")) {
      const isChosen = row.dataset.cluster === String(number);
      row.setAttribute("aria-expanded", isChosen);
      if (isChosen) row.after(this.detail);
    }
    this.strip.replaceChildren(labelStrip(this.mode, labels, number));
  }

  #members({ indices }, found) {
    const { confidence } = this.grouping;
    const chip = (index) => {
      const name = fullName(this.mode, index);
      const sure = confidence?.[index];
      const kinds = ["clipped", sure < UNSURE && "unsure", index === found && "found"].filter(Boolean);
      const title = sure === undefined ? name : `${name}: confidence ${sure.toFixed(2)}`;
      return element("li", { class: kinds.join(" "), title }, sliceName(this.mode, index));
    };
    const isLong = indices.length > 3 * FIRST_MEMBERS;
    const surest = isLong && confidence ? indices.toSorted((one, other) => confidence[other] - confidence[one]) : indices;
    const first = surest.filter((index, at) => !isLong || at < FIRST_MEMBERS || index === found);
    const list = element("ul", { class: "chips", "aria-label": "Members" }, first.map(chip));
    const order = element("span", {}, surest === indices ? "" : ". The surest:");
    const showRest = () => {
      order.remove();
      list.replaceChildren(...indices.slice(0, MOST_MEMBERS).map(chip));
    };
    const offer = indices.length > MOST_MEMBERS ? `the first ${whole(MOST_MEMBERS)} of` : "all";
    const unsure = indices.filter((index) => confidence?.[index] < UNSURE).length;
    const doubt = unsure ? `, ${whole(unsure)} with a confidence under ${UNSURE}` : "";
    return element(
      "div",
      { class: "members" },
      element("p", { class: "muted" }, counted(indices.length, "member") + doubt, order),
      list,
      first.length < indices.length && revealer(`Show ${offer} ${whole(indices.length)}`, list, showRest),
    );
  }
}

function stabilityTag(stability) {
  const word = stability >= 0.75 ? "stable" : stability >= 0.5 ? "loose" : "unstable";
  const title = "Stability: how well the cluster comes back under resampling, from 0 to 1";
  return element("span", { class: `stability ${word}`, title }, `${word} ${stability.toFixed(2)}`);
}
