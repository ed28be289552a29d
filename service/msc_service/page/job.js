// One job: follow it while it runs, then show how it ended.

import { isFinal, jobPath, request, requestJson, submitAgain } from "./api.js";
import { byId, element, notice, showError } from "./dom.js";
import { METHODS, describeParameters, readOptions, showOptions, suggestOptions } from "./options.js";
import { refreshRecent } from "./recent.js";
import { resultSections } from "./result.js";
import { capitalised, counted, dimensions, jobTitle, summary } from "./words.js";

const POLL_SECONDS = 0.5;
const RETRY_SECONDS = 2;

const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

/** Show the job `id` until `signal` is aborted. */
export async function showJob(id, service, openJob, signal) {
  for (const part of ["job-facts", "summary", "job-error", "warnings", "result"]) {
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
    offerAgain(job, service, openJob);
    if (job.status === "succeeded") await showResult(job, service, signal);
    else if (job.status === "failed") showFailure(job);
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

async function showResult(job, service, signal) {
  const result = await requestJson(`${jobPath(job.id)}/result`, { signal });
  const { input, timings } = result;
  const facts = [
    describeParameters(job, service.fields),
    `${dimensions(result.shape)} tensor`,
    input && `read as ${input.format}${input.variable ? `, variable ${input.variable}` : ""}`,
    result.missing_cells && counted(result.missing_cells, "missing cell"),
    timings.total < 0.01 ? "under 0.01\u00a0s" : `${timings.total.toFixed(2)}\u00a0s`,
  ];
  const notes = (input?.notes ?? []).flatMap((note) => [element("br"), note]);
  byId("job-facts").replaceChildren(facts.filter(Boolean).join(" · "), ...notes);
  byId("summary").textContent = summary(result);
  byId("warnings").replaceChildren(
    ...result.warnings.map(({ code, message }) =>
      notice("warning", capitalised(code.replaceAll("_", " ")), message),
    ),
  );
  byId("result").replaceChildren(...resultSections(job, result, service, signal));
}

function showFailure({ error, parameters }) {
  const impute = () => {
    byId("again").elements.missing.value = "impute";
    byId("again").querySelector(`button[value="${parameters.method}"]`).click();
  };
  const remedy =
    error.code === "missing_values" &&
    element("button", { type: "button", click: impute }, "Impute them and run again");
  byId("job-error").replaceChildren(notice("error", "The job failed", error.detail, remedy));
  byId("again-details").open = !remedy && suggestOptions(byId("again-options"), error.detail);
}

function offerAgain(job, service, openJob) {
  const form = byId("again");
  const buttons = Object.entries(METHODS).map(([name, { sentence }]) =>
    element("button", { value: name, title: sentence }, name),
  );
  // Enter in a field presses the first button, which should not switch the method.
  const same = element("button", { value: job.parameters.method, hidden: true });
  byId("again-methods").replaceChildren(same, ...buttons);
  showOptions(byId("again-options"), service.fields, { ...job.parameters, ...job.read_options });
  byId("again-details").open = false;
  form.hidden = false;
  let sending = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (sending) return;
    sending = true;
    try {
      openJob(await submitAgain(job, readOptions(byId("again-options"), event.submitter.value)));
    } catch (error) {
      sending = false;
      showError(byId("job-error"), "The job did not start", error);
    }
  };
}
