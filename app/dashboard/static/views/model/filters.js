// The fields that filter a list by attributes, and that keep it varied.

import { html } from "../../dom.js";
import { input, itemsOf } from "../../forms.js";
import { newId, userText } from "../../widgets.js";

const CONDITIONS = {
  number: { gte: "From", lte: "To" },
  category: { any: "Any of", not: "None of" },
  tags: { any: "Any of", all: "All of", not: "None of" },
};

/** `described` are the attributes as the matrix has them, which suggest values. */
export function filters(catalogue, side, described = []) {
  const usable = catalogue.outlines(side).filter(({ kind }) => kind in CONDITIONS);
  // With a prefix, since an attribute may be called anything, even "n".
  const key = (part, name) => `${part} ${side} ${name}`;

  function fieldsOf({ name, kind }) {
    const [list, levels] = [newId(), described.find((field) => field.name === name)?.commonest ?? []];
    const hint = (part) => (part === "any" ? levels.slice(0, 2).join(", ") : null);
    const fields = Object.entries(CONDITIONS[kind]).map(([part, label]) =>
      input(label, key(part, name), { list, placeholder: hint(part) }),
    );
    if (kind !== "number") fields.push(input("Most of each", key("most", name), { type: "number", min: 1 }));
    const options = levels.map((value) => html("option", { value }));
    return html(
      "fieldset",
      html("legend", userText(name)),
      html("div.fields", fields),
      html("datalist", { id: list }, options),
    );
  }

  /** The `where` and `max_per` of a request. */
  async function read(given) {
    const [where, most] = [[], []];
    for (const { name, kind } of usable) {
      const isLevel = async (text) => (await catalogue.items(side, { where: { [name]: text }, n: 1 })).length;
      const condition = {};
      for (const part of Object.keys(CONDITIONS[kind])) {
        const text = given[key(part, name)]?.trim();
        if (text) condition[part] = kind === "number" ? text : await itemsOf(text, isLevel);
      }
      if (Object.keys(condition).length) where.push([name, condition]);
      most.push([name, given[key("most", name)]]);
    }
    return { where: Object.fromEntries(where), max_per: Object.fromEntries(most) };
  }
  return { fields: html("div.stack.filters", usable.map(fieldsOf)), read, isEmpty: !usable.length };
}
