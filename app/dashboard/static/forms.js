// Fields, buttons that do work, and dialogs.

import { fill, html } from "./dom.js";
import { failure, newId } from "./widgets.js";

export const AUTOMATIC = ["", "Automatic"];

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

export function toggle(label, attributes) {
  return html("label.check", html("input", { type: "checkbox", ...attributes }), label);
}

/** Each choice is {value, title, remark, disabled}. */
export function choices(legend, name, offered, chosen) {
  const one = ({ value, title, remark, disabled }) =>
    html(
      "label.choice",
      html("input", { type: "radio", name, value, disabled, checked: value === chosen }),
      html("strong", title),
      html("span.soft.small", remark),
    );
  return html("fieldset", html("legend", legend), html("div.choices", offered.map(one)));
}

/** Take a field or a set of fields out of its form, or put it back. */
export function offer(element, isOffered) {
  element.hidden = !isOffered;
  for (const control of element.querySelectorAll("[name]")) control.disabled = !isOffered;
}

export const more = (summary, ...fields) =>
  html("details", html("summary", summary), html("div.fields", fields));

/** What the user filled in. Blanks are left out, so that the service's defaults apply. */
export function filledIn(form) {
  const given = ({ name, type, value, checked, disabled }) =>
    name && !disabled && value !== "" && (checked || !["radio", "checkbox"].includes(type));
  const read = ({ type, value }) => (type === "number" ? Number(value) : type === "checkbox" || value);
  return Object.fromEntries([...form.elements].filter(given).map((one) => [one.name, read(one)]));
}

/** Put values into the controls of those names, and bring them into sight. */
export function fillIn(form, values) {
  for (const [name, value] of Object.entries(values)) {
    const control = form.elements.namedItem(name);
    if (!control) continue;
    // The service may advise a value that the list lacks.
    if (control.options && ![...control.options].some((option) => option.value === String(value)))
      control.append(html("option", String(value)));
    if (control.type === "checkbox") control.checked = String(value) === "true";
    else control.value = value;
    if (value !== "") control.closest?.("details")?.toggleAttribute("open", true);
  }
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
  return button(selector, label, (event) => attempt(event.currentTarget, outcome, work));
}

export function form(label, fields, work, ...tools) {
  const outcome = html("div.stack", { "aria-live": "polite" });
  const submit = html("button.primary", label);
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(submit, outcome, () => work(filledIn(event.target)));
  };
  return html("form.stack", { onsubmit }, fields, html("div.row", submit, tools), outcome);
}

/** Name a form or a field, so that what is typed into it is kept. */
export function kept(name, element) {
  element.dataset.draft = name;
  return element;
}

/** A form that changes nothing, and so may be sent again whenever its answer would be out of date. */
export function question(label, ...rest) {
  const element = kept(label, form(label, ...rest));
  element.dataset.asks = "";
  return element;
}

/** The items of a typed list. Commas part them too, unless there is a semicolon or `isOne` knows the text. */
export async function itemsOf(text = "", isOne) {
  const mark = text.includes(",") && !text.includes(";") && !(await isOne(text.trim())) ? "," : ";";
  return text
    .split(mark)
    .map((part) => part.trim())
    .filter(Boolean);
}

export const button = (selector, label, onclick) => html(selector, { type: "button", onclick }, label);

/** Resolves to whether the user went ahead. */
export function modal(title, verb, content) {
  const id = newId();
  const cancel = button("button", "Cancel", () => dialog.close());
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

export const confirmed = (title, verb, ...consequence) => modal(title, verb, html("p.soft", consequence));
