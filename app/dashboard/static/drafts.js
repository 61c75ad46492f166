// What is typed into the forms that have a `data-draft` name. It is kept with the page's place in the browser's
// history, so it outlasts Back, a reload, and a form that is made anew. A form with `data-asks` only reads, so
// it is also sent again.

let [drafts, place, isRestoring] = [{}, null, false];

const controlsOf = (owner) => [...owner.querySelectorAll("[name]")];

export function openDrafts() {
  [drafts, place] = [history.state?.drafts ?? {}, location.hash];
}

function keep({ type, target }) {
  const owner = target.closest("[data-draft]");
  if (!owner || isRestoring || place !== location.hash) return;
  const draft = (drafts[owner.dataset.draft] ??= { values: {} });
  if (type !== "change") draft.isAsked = type === "submit" && "asks" in owner.dataset;
  // A suggested value becomes the user's own once they have asked about it.
  for (const control of controlsOf(owner)) {
    const { name, value, checked } = control;
    const isOwn = draft.isAsked || control === target || name in draft.values;
    if (isOwn && (checked || control.type !== "radio"))
      draft.values[name] = control.type === "checkbox" ? checked : value;
  }
  // Browsers limit how often the history may be written.
  if (type !== "input") history.replaceState({ drafts }, "");
}

function restore(control, value) {
  const choices = control.type === "radio" ? [control] : control.options;
  if (choices && ![...choices].some((one) => one.value === value && !one.disabled)) return;
  const property = ["radio", "checkbox"].includes(control.type) ? "checked" : "value";
  const wanted = control.type === "radio" || value;
  if (control[property] === wanted) return;
  control[property] = wanted;
  control.closest("details")?.toggleAttribute("open", true);
  control.dispatchEvent(new Event("change", { bubbles: true }));
}

export function restoreDrafts(root) {
  for (const owner of root.isConnected ? root.querySelectorAll("[data-draft]") : []) {
    const { values = {}, isAsked } = drafts[owner.dataset.draft] ?? {};
    isRestoring = true;
    for (const control of controlsOf(owner))
      if (control.name in values) restore(control, values[control.name]);
    isRestoring = false;
    if (isAsked) owner.requestSubmit();
  }
}

/** Let `change` make the forms under `root` anew, and leave the user where they were. */
export function redraft(root, change) {
  const identity = (one) =>
    `${one.closest("section")?.querySelector("h2").textContent} ${one.name || one.textContent}`;
  const old = root.contains(document.activeElement) && document.activeElement;
  const wanted = old && identity(old);
  change();
  restoreDrafts(root);
  const twin = old && [...root.querySelectorAll(old.tagName)].find((one) => identity(one) === wanted);
  if (!twin) return;
  if (twin.name) twin.closest("details")?.toggleAttribute("open", true);
  twin.focus({ preventScroll: true });
  if (old.selectionStart != null) twin.setSelectionRange(old.selectionStart, old.selectionEnd);
}

for (const type of ["input", "change", "submit"]) addEventListener(type, keep);
