// The API key: asked for when the service wants one, and kept for this tab only.

import { byId } from "./dom.js";

const STORAGE_NAME = "msc-api-key";
let asking = null;

export const currentKey = () => sessionStorage.getItem(STORAGE_NAME);

/** Get a key other than the `refused` one. Requests that are refused together share one dialog. */
export async function replaceKey(refused) {
  if (currentKey() !== refused) return;
  asking ??= ask(refused).finally(() => (asking = null));
  await asking;
}

function ask(refused) {
  const dialog = byId("key-dialog");
  byId("key-error").textContent = refused ? "The service does not know that key." : "";
  byId("key").value = "";
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve, reject) => {
    dialog.onclose = () => {
      if (!dialog.returnValue) return reject(new Error("This service needs an API key."));
      sessionStorage.setItem(STORAGE_NAME, byId("key").value.trim());
      byId("key").value = "";
      byId("forget-key").hidden = false;
      resolve();
    };
  });
}

byId("forget-key").hidden = !currentKey();
byId("forget-key").addEventListener("click", () => {
  sessionStorage.removeItem(STORAGE_NAME);
  location.reload();
});
