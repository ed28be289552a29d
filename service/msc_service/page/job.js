// One job: follow it while it runs, then show how it ended.

import { isFinal, jobPath, request, requestJson, submitAgain } from "./api.js";
import { byId, element, notice, showError } from "./dom.js";
import { METHODS, describeParameters, optionsOf, readOptions, showOptions, suggestOptions } from "./options.js";
import { failure, noteList, reading } from "./reading.js";
import { refreshRecent } from "./recent.js";
import { resultSections } from "./result/sections.js";
import { capitalised, counted, jobTitle, summary } from "./words.js";

const POLL_SECONDS = 0.5;
const RETRY_SECONDS = 2;
const GRAVE_WARNINGS = ["no_signal", "dense_structure", "unexplained_signal"];

const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

/** Show the job `id` until `signal` is aborted. */
export async function showJob(id, service, openJob, signal) {
  for (const part of ["job-facts", "reading", "summary", "job-error", "notes", "warnings", "findings", "result"]) {
    byId(part).replaceChildren();
  }
  byId("job-title").textContent = "Job";
  byId("again").hidden = byId("running").hidden = true;
  byId("cancel-job").onclick = () => cancel(id);
  try {
    const job = await follow(id, service, signal);
    const hadFocus = document.activeElement === byId("cancel-job");
    byId("running").hidden = true;
    if (hadFocus) byId("job-title").focus();
    refreshRecent();
    const runAgain = offerAgain(job, service, openJob);
    if (job.status === "succeeded") await showResult(job, service, runAgain, signal);
    else if (job.status === "failed") showFailure(job, runAgain);
    else byId("summary").textContent = "This job was cancelled.";
  } catch (error) {
    if (signal.aborted) return;
    byId("running").hidden = true;
    showError(byId("job-error"), "Cannot show this job", error);
  }
}

async function follow(id, service, signal) {
  for (let wait = 0; ; ) {
    try {
      // A service that holds no polls answers at once, and must not be asked in a tight loop.
      const interval = pause(wait);
      const job = await requestJson(`${jobPath(id)}?wait=${wait}`, { signal });
      byId("job-title").textContent = jobTitle(job);
      byId("job-facts").textContent = describeParameters(job, service.fields);
      document.title = `${jobTitle(job)} · msc-dbscan`;
      if (isFinal(job)) return job;
      byId("job-bar").value = job.progress;
      showStage(
        job.status === "queued"
          ? "Waiting for a free worker"
          : `${capitalised(job.stage ?? "running")}: ${Math.floor(100 * job.progress)}%`,
      );
      await interval;
      wait = POLL_SECONDS;
    } catch (error) {
      if (!error.passing) throw error;
      if (error.status !== 429) showStage("The service is not answering. Trying again…");
      await pause(RETRY_SECONDS);
      wait = 0;
    }
  }
}

function showStage(text) {
  byId("job-stage").textContent = text;
  byId("running").hidden = false;
}

async function cancel(id) {
  try {
    await request(`${jobPath(id)}/cancel`, { method: "POST" });
  } catch (error) {
    // 409: the job ended first, and its outcome is about to be shown.
    if (error.status !== 409) showError(byId("job-error"), "Cannot cancel", error);
  }
}

async function showResult(job, service, runAgain, signal) {
  const result = await requestJson(`${jobPath(job.id)}/result`, { signal });
  const { total } = result.timings;
  const seconds = total < 0.01 ? "under 0.01\u00a0s" : `${total.toFixed(2)}\u00a0s`;
  byId("job-facts").textContent = `${describeParameters(job, service.fields, result.method_used)} · ${seconds}`;
  byId("reading").replaceChildren(reading(result));
  const [headline, blocks] = summary(result);
  byId("summary").replaceChildren(element("strong", {}, headline), blocks);
  if (result.notes?.length) {
    byId("notes").append(element("div", { class: "card" }, element("h3", {}, "Chosen for you"), noteList(result.notes)));
  }
  showWarnings(result, runAgain);
  const { clusters, evidence } = resultSections(job, result, service, runAgain, signal);
  byId("findings").replaceChildren(clusters);
  byId("result").replaceChildren(...evidence);
}

/** Warnings that put the whole answer in doubt stand out; the others are a click away. */
function showWarnings({ warnings, parameters }, runAgain) {
  const remedy = (code) =>
    parameters.method !== "auto" &&
    code !== "no_signal" &&
    element("button", { type: "button", click: () => runAgain({ method: "auto" }) }, "Run again with auto");
  const grave = warnings.filter(({ code }) => GRAVE_WARNINGS.includes(code));
  const remarks = warnings.filter((warning) => !grave.includes(warning)).map(({ message }) => message);
  byId("warnings").append(
    ...grave.map(({ code, message }) =>
      notice("warning", capitalised(code.replaceAll("_", " ")), message, remedy(code)),
    ),
  );
  if (!remarks.length) return;
  const title = element("summary", {}, counted(remarks.length, "caveat"));
  byId("warnings").append(element("details", { class: "remarks" }, title, noteList(remarks)));
}

function showFailure({ error }, runAgain) {
  const box = failure("The job failed", error, runAgain);
  const impute = () => runAgain({ missing: "impute" });
  if (error.code === "missing_values") {
    box.append(element("button", { type: "button", click: impute }, "Impute them and run again"));
  }
  byId("job-error").replaceChildren(box);
  byId("again-details").open = suggestOptions(byId("again-options"), error.detail) && !box.querySelector("button");
}

/** Show the form that reuses the job's upload. Returns a function that sends it, with changes. */
function offerAgain(job, service, openJob) {
  const form = byId("again");
  const buttons = Object.entries(METHODS).map(([name, { sentence }]) =>
    element("button", { value: name, title: sentence }, name),
  );
  // Enter in a field presses the first button, which should not switch the method.
  const same = element("button", { value: job.parameters.method, hidden: true });
  byId("again-methods").replaceChildren(same, ...buttons);
  showOptions(byId("again-options"), service.fields, optionsOf(job));
  byId("again-details").open = false;
  form.hidden = false;
  let sending = false;
  const runAgain = async ({ method = job.parameters.method, ...changes }) => {
    if (sending) return;
    sending = true;
    try {
      openJob(await submitAgain(job, { ...readOptions(byId("again-options"), method), ...changes }));
    } catch (error) {
      sending = false;
      showError(byId("job-error"), "The job did not start", error);
      byId("job-error").scrollIntoView({ block: "center" });
    }
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    runAgain({ method: event.submitter.value });
  };
  return runAgain;
}
