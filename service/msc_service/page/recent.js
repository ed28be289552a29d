// The list of recent jobs.

import { isFinal, jobPath, request, requestJson } from "./api.js";
import { byId, element, showError } from "./dom.js";
import { jobTitle } from "./words.js";

const SHOWN = 10;
const REFRESH_MILLISECONDS = 3000;
const moment = new Intl.DateTimeFormat(undefined, {
  month: "short",
  day: "numeric",
  hour: "numeric",
  minute: "2-digit",
});
let latest = null;
let drawn = "";

export const jobHash = (id) => `#job=${id}`;

export async function refreshRecent() {
  latest?.abort();
  const { signal } = (latest = new AbortController());
  try {
    const { jobs } = await requestJson(`v1/jobs?limit=${SHOWN}`, { signal });
    byId("recent-error").replaceChildren();
    draw(jobs);
    if (!jobs.every(isFinal)) {
      setTimeout(() => signal.aborted || refreshRecent(), REFRESH_MILLISECONDS);
    }
  } catch (error) {
    if (signal.aborted) return;
    byId("recent").hidden = false;
    showError(byId("recent-error"), "Cannot list the jobs", error);
  }
}

function draw(jobs) {
  byId("recent").hidden = !jobs.length;
  // Drawing takes the keyboard's focus out of the list, so it waits for a real change.
  const state = JSON.stringify([location.hash, jobs.map((job) => [job.id, job.status])]);
  if (state !== drawn) byId("recent-jobs").replaceChildren(...jobs.map(row));
  drawn = state;
}

function row(job) {
  const href = jobHash(job.id);
  const label = `Delete ${jobTitle(job)}, ${job.parameters.method}`;
  return element(
    "li",
    {},
    element("a", { href, "aria-current": href === location.hash && "page" }, jobTitle(job)),
    element("span", {}, job.parameters.method),
    element("span", { class: `status ${job.status}` }, job.status),
    element("time", { class: "muted", datetime: job.created_at }, moment.format(new Date(job.created_at))),
    element("button", { class: "link", "aria-label": label, click: () => remove(job) }, "Delete"),
  );
}

async function remove(job) {
  if (!confirm(`Delete ${jobTitle(job)} and its result from the service?`)) return;
  try {
    await request(jobPath(job.id), { method: "DELETE" });
    if (location.hash === jobHash(job.id)) location.hash = "";
    else await refreshRecent();
  } catch (error) {
    showError(byId("recent-error"), "Cannot delete the job", error);
  }
}
