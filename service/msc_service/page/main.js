// Shows the view that the address names: the start form, or #job=ID.

import { requestJson } from "./api.js";
import { byId, notice } from "./dom.js";
import { showJob } from "./job.js";
import { jobHash, refreshRecent } from "./recent.js";
import { setUpStart } from "./start.js";

const openJob = (job) => (location.hash = jobHash(job.id));
let view = null;

function showView(service) {
  view?.abort();
  view = new AbortController();
  const id = /^#job=([\w-]+)$/.exec(location.hash)?.[1];
  byId("start").hidden = Boolean(id);
  byId("job").hidden = byId("new-job").hidden = !id;
  document.title = "msc-dbscan";
  if (id) showJob(id, service, openJob, view.signal);
  refreshRecent();
}

try {
  const service = await requestJson("page/service.json");
  setUpStart(service, openJob);
  showView(service);
  addEventListener("hashchange", () => {
    showView(service);
    scrollTo(0, 0);
    document.querySelector("section:not([hidden]) > h1").focus({ preventScroll: true });
  });
} catch (error) {
  document.querySelector("main").prepend(notice("error", "The page cannot start", error.message));
}
