// The pieces that every view is made of.

import { fill, html } from "./dom.js";

let lastId = 0;
const newId = () => `element-${++lastId}`;

export const link = (path, ...text) => html("a", { href: `#/${path}` }, text);
export const badge = (name) => html(`span.badge.${name}`, name);

export function go(path) {
  if (location.hash === `#/${path}`) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = `#/${path}`;
}

export function heading(title, remark, ...tools) {
  const text = html("div", html("h1", title), remark && html("p.soft", remark));
  return html("div.heading", text, tools.length > 0 && html("div.row", tools));
}

export function card({ title, remark, tools }, ...content) {
  const id = newId();
  const text = html("div", html("h2", { id }, title), remark && html("p.soft.small", remark));
  const top = html("div.heading", text, tools && html("div.row", tools));
  return html("section.card", { "aria-labelledby": id }, top, content);
}

export const empty = (title, ...advice) => html("div.empty", html("strong", title), html("p", advice));

/** The service names an option in backticks. */
const withCode = (text) => text.split(/`([^`]+)`/).map((part, i) => (i % 2 ? html("code", part) : part));

export function notice(kind, title, ...text) {
  return html(
    `p.notice.${kind}`,
    { role: kind === "error" ? "alert" : null },
    html("strong", title),
    " ",
    text.map(withCode),
  );
}

export const warnings = (items) => items.map(({ detail }) => notice("warning", "Note", detail));

export function failure(problem) {
  const line = problem.line && !/\bline \d/i.test(problem.message) ? `Line ${problem.line}: ` : "";
  return notice(
    "error",
    problem.status >= 400 && problem.status < 500 ? "Refused" : "Failed",
    line,
    problem.message,
  );
}

function terms(kind, items) {
  const term = ([name, ...values]) =>
    html(
      "div",
      html("dt", name),
      values.map((one) => one && html("dd", one)),
    );
  return html(`dl.${kind}`, items.filter(Boolean).map(term));
}

/** Each item is [name, value, remark]. */
export const stats = (items) => terms("stats", items);
export const facts = (items) => terms("facts", items);

/** Each column is [title, item => content, classes], or false to leave it out. */
export function table(label, offered, items) {
  const columns = offered.filter(Boolean);
  const head = columns.map(([title, , classes = ""]) => html(`th${classes}`, { scope: "col" }, title));
  const row = (item, index) =>
    html(
      "tr",
      columns.map(([, cell, classes = ""]) => html(`td${classes}`, [cell(item, index)])),
    );
  const body = html("tbody", items.map(row));
  return html("div.scroll", html("table", { "aria-label": label }, html("thead", html("tr", head)), body));
}

export function field(label, control) {
  control.id = newId();
  return html("div.field", html("label", { for: control.id }, label), control);
}

export function input(label, name, attributes = {}) {
  return field(label, html("input", { name, autocomplete: "off", spellcheck: "false", ...attributes }));
}

/** Each choice is [value, text]; the first is selected unless another is named. */
export function select(label, name, choices, chosen) {
  const options = choices.map(([value, text]) => html("option", { value, selected: value === chosen }, text));
  return field(label, html("select", { name }, options));
}

export function toggle(label, onchange) {
  return html(
    "label.check",
    html("input", { type: "checkbox", onchange: (event) => onchange(event.target.checked) }),
    label,
  );
}

export const more = (summary, ...fields) =>
  html("details", html("summary", summary), html("div.fields", fields));

/** What the user filled in. Blanks are left out, so that the service's defaults apply. */
export function filledIn(form) {
  const controls = [...form.elements].filter((control) => control.name && control.value !== "");
  return Object.fromEntries(
    controls.map(({ name, type, value }) => [name, type === "number" ? Number(value) : value]),
  );
}

/** Do one thing at a time for a control, and show what it gives, or why it failed, in `outcome`. */
export async function attempt(control, outcome, work) {
  if (control.ariaDisabled === "true") return;
  // Not `disabled`, which would throw the keyboard's focus away.
  control.ariaDisabled = "true";
  try {
    fill(outcome, await work());
  } catch (problem) {
    fill(outcome, failure(problem));
  } finally {
    control.ariaDisabled = null;
  }
}

export function action(selector, label, outcome, work) {
  const button = html(selector, { type: "button", onclick: () => attempt(button, outcome, work) }, label);
  return button;
}

export function form(label, fields, work) {
  const outcome = html("div.stack", { "aria-live": "polite" });
  const button = html("button.primary", label);
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(button, outcome, () => work(filledIn(event.target)));
  };
  return html("form.stack", { onsubmit }, fields, html("div.row", button), outcome);
}

/** Resolves to whether the user went ahead. */
export function modal(title, verb, content) {
  const id = newId();
  const cancel = html("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const buttons = html("div.row", cancel, html("button.primary", { value: "yes" }, verb));
  const body = html("form.stack", { method: "dialog" }, html("h2", { id }, title), content, buttons);
  const dialog = html("dialog", { "aria-labelledby": id }, body);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
