// The form that starts a job.

import { request, submitFile } from "./api.js";
import { byId, element, showError } from "./dom.js";
import { METHODS, applies, readOptions, showOptions } from "./options.js";
import { byteSize } from "./words.js";

const form = byId("start-form");
let upload = null;

export function setUpStart(service, openJob) {
  byId("methods").append(...Object.entries(METHODS).map(methodChoice));
  showOptions(byId("start-options"), service.fields);
  form.elements.method.value = service.fields.find(({ name }) => name === "method").default;
  hideUnusedOptions();
  acceptDrops();

  const start = (getFile) => startJob(getFile, service.max_upload_bytes, openJob);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    start(chosenFile);
  });
  byId("example").addEventListener("click", () => start(exampleFile));
  byId("methods").addEventListener("change", hideUnusedOptions);
  byId("file").addEventListener("change", showChosenFile);
  byId("cancel-upload").addEventListener("click", () => upload.abort());
  addEventListener("beforeunload", (event) => upload && event.preventDefault());
}

function methodChoice([name, { sentence }]) {
  return element(
    "label",
    { class: "method" },
    element("input", { type: "radio", name: "method", value: name }),
    element("strong", {}, name),
    element("span", {}, sentence),
  );
}

function hideUnusedOptions() {
  for (const option of byId("start-options").children) {
    option.hidden = !applies(option.dataset.option, form.elements.method.value);
  }
}

// The whole window takes a drop: on a near miss, the browser would leave the page for the file.
function acceptDrops() {
  const holdsFiles = (event) => event.dataTransfer.types.includes("Files");
  const highlight = (on) => byId("drop").classList.toggle("over", on);
  addEventListener("dragover", (event) => {
    if (!holdsFiles(event)) return;
    event.preventDefault();
    highlight(true);
  });
  addEventListener("dragleave", () => highlight(false));
  addEventListener("drop", (event) => {
    if (!holdsFiles(event)) return;
    event.preventDefault();
    highlight(false);
    location.hash = "";
    if (event.dataTransfer.files.length !== 1) {
      return showError(byId("start-error"), "Too many files", new Error("Drop one at a time."));
    }
    byId("file").files = event.dataTransfer.files;
    showChosenFile();
  });
}

const prompts = [byId("file-name").textContent, byId("file-hint").textContent];

function showChosenFile() {
  const [file] = byId("file").files;
  [byId("file-name").textContent, byId("file-hint").textContent] = file
    ? [file.name, `${byteSize(file.size)}. Drop or choose another to replace it.`]
    : prompts;
  byId("drop").classList.toggle("chosen", Boolean(file));
  byId("start-error").replaceChildren();
}

function chosenFile() {
  const [file] = byId("file").files;
  if (!file) throw new Error("Choose a file first, or try the example.");
  return file;
}

async function exampleFile(signal) {
  return new File([await request("v1/example.npy", { signal })], "example.npy");
}

async function startJob(getFile, maxBytes, openJob) {
  if (upload) return;
  upload = new AbortController();
  const { signal } = upload;
  const trigger = document.activeElement;
  byId("start-error").replaceChildren();
  try {
    const file = await getFile(signal);
    if (file.size > maxBytes) {
      // A browser that is refused in mid-upload reports only a broken connection.
      throw new Error(
        `The file has ${byteSize(file.size)}, and this service takes ${byteSize(maxBytes)} at ` +
          "most. Ask its operator to raise MSC_MAX_UPLOAD_BYTES.",
      );
    }
    const onUpload = (sent) => showUpload(sent, file.size);
    onUpload(0);
    showMeter(true);
    byId("cancel-upload").focus();
    const values = readOptions(byId("start-options"), form.elements.method.value);
    openJob(await submitFile(file, values, { signal, onUpload }));
  } catch (error) {
    showError(byId("start-error"), "The job did not start", error);
  } finally {
    upload = null;
    showMeter(false);
    trigger.focus();
  }
}

function showMeter(uploading) {
  byId("upload").hidden = !uploading;
  byId("start-actions").hidden = uploading;
}

function showUpload(sent, size) {
  byId("upload-bar").value = size ? sent / size : 1;
  byId("upload-text").textContent = `Uploading: ${byteSize(sent)} of ${byteSize(size)}`;
}
