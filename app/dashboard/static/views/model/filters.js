// The fields that filter a list by attributes.

import { html } from "../../dom.js";
import { input } from "../../forms.js";
import { newId } from "../../widgets.js";

/** `outlines` are a version's attributes of one side. `described` are its matrix's, which suggest values. */
export function filters(outlines, described = []) {
  const usable = outlines.filter(({ kind }) => kind !== "label");
  // Named by position, since an attribute may be called anything, even "n".
  const fields = usable.map(({ name, kind }, i) => {
    if (kind === "number") return [input(`${name} from`, `gte-${i}`), input(`${name} to`, `lte-${i}`)];
    const [list, levels] = [newId(), described.find((field) => field.name === name)?.commonest ?? []];
    const field = input(name, `any-${i}`, { list, placeholder: levels.slice(0, 2).join("; ") });
    field.append(
      html(
        "datalist",
        { id: list },
        levels.map((value) => html("option", { value })),
      ),
    );
    return field;
  });
  function where(given) {
    const conditions = usable.map(({ name }, i) => {
      const [gte, lte, any] = ["gte", "lte", "any"].map((part) => given[`${part}-${i}`]);
      return [name, any?.split(";").filter((level) => level.trim()) ?? ((gte || lte) && { gte, lte })];
    });
    return Object.fromEntries(conditions);
  }
  return { fields, where };
}
