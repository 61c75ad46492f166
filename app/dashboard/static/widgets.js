// The pieces that every view is made of.

import { html } from "./dom.js";

let lastId = 0;
export const newId = () => `element-${++lastId}`;

export const link = (path, ...text) => html("a", { href: `#/${path}` }, text);
export const badge = (name) => html(`span.badge.${name}`, name);

/** An id or an attribute, which may be written in either direction. */
export const userText = (text) => html("bdi", String(text));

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
const withCode = (text) =>
  text?.split?.(/`([^`]+)`/).map((part, i) => (i % 2 ? html("code", part) : part)) ?? text;

export function notice(kind, title, ...text) {
  return html(
    `p.notice.${kind}`,
    { role: kind === "error" ? "alert" : null },
    html("strong", title),
    " ",
    text.map(withCode),
  );
}

/** `remedies` gives the buttons that act on a text's advice. */
export const warnings = (items = [], remedies) =>
  items.map(({ detail }) => notice("warning", "Note", detail, remedies?.(detail)));

export function failure(problem, ...remedies) {
  const line = problem.line && !/\bline \d/i.test(problem.message) ? `Line ${problem.line}: ` : "";
  return notice(
    "error",
    problem.status >= 400 && problem.status < 500 ? "Refused" : "Failed",
    line,
    problem.message,
    ...remedies,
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

/** Each column is [title, item => content, classes], or false to leave it out.
    Where the columns do not fit side by side, each row becomes a block of labelled cells. */
export function table(label, offered, items) {
  const columns = offered.filter(Boolean);
  const head = columns.map(([title, , classes = ""]) => html(`th${classes}`, { scope: "col" }, title));
  const row = (item, index) =>
    html(
      "tr",
      columns.map(([title, cell, classes = ""]) =>
        html(`td${classes}`, { "data-label": typeof title === "string" && title }, [cell(item, index)]),
      ),
    );
  const body = html("tbody", items.map(row));
  const box = html(
    "div.table",
    html("table", { "aria-label": label }, html("thead", html("tr", head)), body),
  );
  function fit() {
    box.classList.remove("stacked");
    box.classList.toggle("stacked", box.scrollWidth > box.clientWidth);
  }
  new ResizeObserver(() => requestAnimationFrame(fit)).observe(box);
  return box;
}
