// Numbers and results in plain words.

export const whole = (number) => number.toLocaleString("en");
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const counted = (number, noun) =>
  `${number ? whole(number) : "no"} ${noun}${number === 1 ? "" : "s"}`;
export const dimensions = (lengths) => lengths.map(whole).join("\u00a0×\u00a0");
export const blockSize = (block) => dimensions(block.indices.map((indices) => indices.length));
export const axisTitle = (mode) => `axis ${mode.axis}${mode.name ? ` (${mode.name})` : ""}`;
export const jobTitle = (job) => job.filename ?? job.source ?? `Job ${job.id.slice(0, 8)}`;

export function rounded(number) {
  const size = Math.abs(number);
  const extreme = size !== 0 && (size < 1e-3 || size >= 1e6);
  return extreme
    ? number.toExponential(1)
    : number.toLocaleString("en", { maximumSignificantDigits: 3 });
}

export function byteSize(bytes) {
  const units = ["bytes", "kB", "MB", "GB", "TB"];
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), units.length - 1);
  return `${rounded(bytes / 1000 ** power)} ${units[power]}`;
}

/** Some slices of a mode as {text, count} items: their names, or else runs such as 0–5. */
export function members(mode, indices) {
  if (mode.slice_names) return indices.map((at) => ({ text: mode.slice_names[at], count: 1 }));
  const items = [];
  for (let start = 0, end = 0; start < indices.length; start = ++end) {
    while (indices[end + 1] === indices[end] + 1) end++;
    if (end - start < 2) end = start;
    const text = end > start ? `${indices[start]}–${indices[end]}` : String(indices[start]);
    items.push({ text, count: end - start + 1 });
  }
  return items;
}

export function summary({ modes, triclusters, parameters }) {
  const counts = modes.map((mode) => mode.clusters.length);
  if (!counts.some(Boolean) && !triclusters.length) return "Found no clusters.";
  const perAxis = counts.every((count) => count === counts[0])
    ? `${counted(counts[0], "cluster")} on each axis`
    : new Intl.ListFormat("en-GB").format(
        modes.map((mode) => `${counted(mode.clusters.length, "cluster")} on ${axisTitle(mode)}`),
      );
  if (!triclusters.length) {
    const doubt = parameters.method === "partition" ? "" : ", so do not rely on them";
    return `Found ${perAxis}. They form no block that stands out from noise${doubt}.`;
  }
  const size = blockSize(triclusters[0]);
  const blocks =
    triclusters.length === 1
      ? `1 tricluster, a block of ${size} that stands out from noise`
      : `${whole(triclusters.length)} triclusters, blocks that stand out from noise. ` +
        `The strongest measures ${size}`;
  return `Found ${perAxis}. They form ${blocks}.`;
}
