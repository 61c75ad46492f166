// How a file was read, and the options that would read it so again.

import { html } from "../../dom.js";
import { words } from "../../format.js";
import { card, facts } from "../../widgets.js";

const MARKS = { ",": "comma", ";": "semicolon", "\t": "tab", " ": "spaces", "|": "pipe", ".": "point" };
const OF_VALUES = [
  "missing_fields",
  "totals",
  "ignore_fields",
  "duplicates",
  "on_bad_line",
  "time_field",
  "day_first",
  "symmetric",
  "kinds",
  "sheet",
  "member",
];
const OF_FIELDS = ["row_field", "column_field", "value_field", "action_field", "id_field"];
const OF_TEXT = ["header", "delimiter", "decimal", "encoding"];

function text(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (Array.isArray(value)) return value.map(text).join(", ");
  if (typeof value === "object")
    return Object.entries(value)
      .map(([name, own]) => `${name}: ${text(own)}`)
      .join("; ");
  return Object.hasOwn(MARKS, value) ? MARKS[value] : String(value);
}

export function howRead({ read_as: readAs }) {
  const found = Object.entries(readAs).filter(([, value]) => value != null && text(value) !== "");
  const content = found.length
    ? facts(found.map(([name, value]) => [words(name), text(value)]))
    : html("p.soft", "This revision did not come from a file.");
  return card({ title: "How it was read" }, content);
}

/** The options that were detected for the file's layout are left out if `advice` would change that layout. */
export function optionsOf({ kind, read_as: readAs }, advice) {
  const keepsShape = advice.every(([name]) => name === "missing" || OF_VALUES.includes(name));
  const shape = [...OF_FIELDS, ...(readAs.format === "delimited" ? OF_TEXT : [])];
  const names = [...OF_VALUES, ...(keepsShape ? shape : [])].filter((name) => readAs[name] != null);
  const options = Object.fromEntries(names.map((name) => [name, readAs[name]]));
  // Markers that were found field by field are found again. As an option they would hold of every field.
  if (readAs.missing && (readAs.missing_fields || !readAs.marker_fields)) options.missing = readAs.missing;
  if (options.delimiter)
    options.delimiter = { "\t": "tab", " ": "space" }[options.delimiter] ?? options.delimiter;
  if (advice.some(([name]) => name === "layout")) return options;
  if (["table", "lists", "baskets"].includes(readAs.layout)) return { ...options, layout: readAs.layout };
  if (keepsShape && readAs.id_field === null) return { ...options, id_field: "none" };
  return kind === "interactions" ? { ...options, value_field: "none" } : options;
}
