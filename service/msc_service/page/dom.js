// Building the page. Strings always become text nodes, so a user's words are never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat().filter((child) => child !== false && child != null));
  return node;
}

export function notice(kind, title, message, ...extras) {
  const text = [element("strong", {}, title), element("p", {}, message)];
  return element("div", { class: `notice ${kind}` }, text, extras);
}

/** Show a failure inside `place`. Being aborted is none: the user asked for it. */
export function showError(place, title, error) {
  if (error.name !== "AbortError") place.replaceChildren(notice("error", title, error.message));
}

/** A button that calls `reveal` once and goes, handing the keyboard's focus to `target`. */
export function revealer(label, target, reveal) {
  const click = (event) => {
    reveal();
    target.tabIndex = -1;
    target.focus({ preventScroll: true });
    event.target.remove();
  };
  return element("button", { type: "button", class: "link", click }, label);
}
