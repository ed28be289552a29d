// Calls to the service. Addresses are relative, so the page also works under a proxy's prefix.

import { currentKey, replaceKey } from "./key.js";

export class Problem extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }

  /** Whether the same request may well work in a moment. */
  get passing() {
    return [0, 429, 502, 503, 504].includes(this.status);
  }
}

export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;
export const isFinal = (job) => job.status !== "queued" && job.status !== "running";

/** The answer's body as a Blob. Throws a Problem, or an AbortError once `signal` is aborted. */
export async function request(path, options = {}) {
  for (;;) {
    const key = currentKey();
    const { status, response } = await send(path, key, options);
    if (status < 300) return response;
    if (status !== 401) throw new Problem(await explain(response, status), status);
    await replaceKey(key);
  }
}

export async function requestJson(path, options = {}) {
  const text = await (await request(path, options)).text();
  options.signal?.throwIfAborted();
  return JSON.parse(text);
}

/** Several files go as one form, which the service reads as a folder. */
export function submitFiles(files, values, options) {
  // A file that raises a question is then kept, so that the answer needs no second upload.
  const headers = { Prefer: "handling=lenient" };
  const query = new URLSearchParams(values);
  let body = new FormData();
  for (const file of files) body.append("file", file, file.name);
  if (files.length === 1) {
    [body] = files;
    query.set("filename", body.name);
    headers["Content-Type"] = "application/octet-stream";
  }
  return requestJson(`v1/jobs?${query}`, { ...options, method: "POST", body, headers });
}

export function submitAgain(job, values) {
  const body = JSON.stringify({ ...values, input_of: job.id });
  return requestJson("v1/jobs", { method: "POST", body, headers: { "Content-Type": "application/json" } });
}

// XMLHttpRequest, since fetch cannot report an upload's progress.
function send(path, key, { method = "GET", body, headers = {}, signal, onUpload }) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const exchange = new XMLHttpRequest();
    const abort = () => exchange.abort();
    exchange.open(method, path);
    exchange.responseType = "blob";
    if (key) exchange.setRequestHeader("Authorization", `Bearer ${key}`);
    for (const [name, value] of Object.entries(headers)) exchange.setRequestHeader(name, value);
    if (onUpload) exchange.upload.onprogress = (event) => onUpload(event.loaded);
    exchange.onload = () => resolve(exchange);
    exchange.onabort = () => reject(new DOMException("Cancelled.", "AbortError"));
    exchange.onerror = () =>
      reject(new Problem("The service did not answer. Check that it is running, and try again."));
    exchange.onloadend = () => signal?.removeEventListener("abort", abort);
    signal?.addEventListener("abort", abort);
    exchange.send(body);
  });
}

async function explain(body, status) {
  const fallback = `The service answered with HTTP status ${status}.`;
  try {
    return JSON.parse(await body.text()).detail ?? fallback;
  } catch {
    return fallback;
  }
}
