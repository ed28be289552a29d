// Numbers and results in plain words.

const PALETTE_SIZE = 7;
const NAME_WIDTH = 30;

export const whole = (number) => number.toLocaleString("en");
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const counted = (number, noun) =>
  `${number ? whole(number) : "no"} ${noun}${number === 1 ? "" : "s"}`;
export const dimensions = (lengths) => lengths.map(whole).join("\u00a0×\u00a0");
export const blockSize = (block) => dimensions(block.indices.map((indices) => indices.length));
export const axisTitle = (mode) => `axis ${mode.axis}${mode.name ? ` (${shortened(mode.name)})` : ""}`;
export const jobTitle = (job) => job.filename ?? job.source ?? `Job ${job.id.slice(0, 8)}`;

export function rounded(number) {
  const size = Math.abs(number);
  const extreme = size !== 0 && (size < 1e-3 || size >= 1e6);
  return extreme
    ? number.toExponential(1)
    : number.toLocaleString("en", { maximumSignificantDigits: 3 });
}

/** The numbers to one decimal place: two or three digits of the largest, more if they agree. */
export function figures(...numbers) {
  const largest = Math.max(...numbers.map(Math.abs));
  if (!largest) return numbers.map(() => "0");
  const power = Math.floor(Math.log10(largest));
  const gap = Math.max(...numbers) / 2 - Math.min(...numbers) / 2;
  const last = Math.min(power - 1, gap > 1e-12 * largest ? Math.floor(Math.log10(gap)) : power);
  if (largest < 1e-4 || largest >= 1e9) return numbers.map((number) => number.toExponential(power - last));
  const digits = Math.max(-last, 0);
  const style = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return numbers.map((number) => number.toLocaleString("en", style));
}

/** For example "0.003" or "4e-1207". Results of 0.1.0 have no logarithm. */
export function pValue({ p_value, log10_p }) {
  if (p_value >= 1e-3) return p_value.toLocaleString("en", { maximumSignificantDigits: 2 });
  const logarithm = log10_p ?? Math.log10(p_value);
  if (!Number.isFinite(logarithm)) return "< 1e-300";
  const power = Math.floor(logarithm);
  const digit = Math.round(10 ** (logarithm - power));
  return digit === 10 ? `1e${power + 1}` : `${digit}e${power}`;
}

export const colourOf = (label) => (label < 0 ? "colour-none" : `colour-${label % PALETTE_SIZE}`);

/** Cut in the middle, since similar names mostly differ at their ends. */
export function shortened(name) {
  const letters = [...name];
  if (letters.length <= NAME_WIDTH) return name;
  return `${letters.slice(0, NAME_WIDTH / 2).join("")}…${letters.slice(1 - NAME_WIDTH / 2).join("")}`;
}

/** The slice's name or index, without a time of day where the date tells it from the next. */
export function sliceName({ slice_names: names }, index) {
  if (!names) return String(index);
  const date = /^(\d{4}-\d\d-\d\d)[T ][\d:.]+$/.exec(names[index])?.[1];
  const shared = [index - 1, index + 1].some((near) => names[near]?.startsWith(date));
  return date && !shared ? date : shortened(names[index]);
}

export const fullName = (mode, index) => mode.slice_names?.[index] ?? String(index);

export function byteSize(bytes) {
  const units = ["bytes", "kB", "MB", "GB", "TB"];
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), units.length - 1);
  return `${rounded(bytes / 1000 ** power)} ${units[power]}`;
}

/** Some slices of a mode as {text, count} items: their names, or else runs such as 0–5. */
export function members(mode, indices) {
  if (mode.slice_names) return indices.map((at) => ({ text: sliceName(mode, at), count: 1 }));
  const items = [];
  for (let start = 0, end = 0; start < indices.length; start = ++end) {
    while (indices[end + 1] === indices[end] + 1) end++;
    if (end - start < 2) end = start;
    const text = end > start ? `${indices[start]}–${indices[end]}` : String(indices[start]);
    items.push({ text, count: end - start + 1 });
  }
  return items;
}

/** The answer as a headline, and a sentence on the triclusters. */
export function summary({ modes, triclusters, parameters, method_used = parameters.method }) {
  const counts = modes.map((mode) => mode.clusters.length);
  if (!counts.some(Boolean) && !triclusters.length) return ["Found no clusters.", ""];
  const perAxis = counts.every((count) => count === counts[0])
    ? `${counted(counts[0], "cluster")} on each axis`
    : new Intl.ListFormat("en-GB").format(
        modes
          .filter((mode) => mode.clusters.length)
          .map((mode) => `${counted(mode.clusters.length, "cluster")} on ${axisTitle(mode)}`),
      );
  if (!triclusters.length) {
    // Groups of all the slices need no block to be real.
    const doubt = " They form no block that stands out from noise, so do not rely on them.";
    return [`Found ${perAxis}.`, method_used === "partition" ? "" : doubt];
  }
  const size = blockSize(triclusters[0]);
  const blocks =
    triclusters.length === 1
      ? `1 tricluster, a block of ${size} that stands out from noise`
      : `${whole(triclusters.length)} triclusters, blocks that stand out from noise. ` +
        `The strongest measures ${size}`;
  return [`Found ${perAxis}.`, ` They form ${blocks}.`];
}
