// The options for reading a file, as fields.

import { AUTOMATIC, filledIn, fillIn, input, select } from "../forms.js";

const text =
  (label, placeholder = "Automatic") =>
  (name) =>
    input(label, name, { placeholder });
const oneOf =
  (label, ...choices) =>
  (name) =>
    select(label, name, choices);

const FIELDS = {
  name: text("Name", "From the file"),
  layout: oneOf(
    "Layout",
    AUTOMATIC,
    ["triples", "Triples"],
    ["grid", "Grid"],
    ["lists", "Lists"],
    ["baskets", "Baskets"],
    ["table", "Table"],
  ),
  header: oneOf("Header", AUTOMATIC, ["true", "Yes"], ["false", "No"]),
  format: text("Format"),
  delimiter: text("Delimiter"),
  decimal: oneOf("Decimal", AUTOMATIC, [".", "Point"], [",", "Comma"]),
  encoding: text("Encoding"),
  row_field: text("Row field"),
  column_field: text("Column field"),
  value_field: text("Value field", "Automatic, or none"),
  time_field: text("Time field", "Automatic, or none"),
  action_field: text("Action field", "Automatic, or none"),
  day_first: oneOf("01/02 is in", AUTOMATIC, ["true", "February"], ["false", "January"]),
  symmetric: oneOf("(a, b) is also (b, a)", AUTOMATIC, ["true", "Yes, it is symmetric"], ["false", "No"]),
  id_field: text("Id field"),
  ignore_fields: text("Ignore fields", "notes; date"),
  names: text("Field names", "id; title; genres"),
  kinds: text("Field kinds", "zip:category"),
  missing: text("Missing", "99; -1; none"),
  missing_fields: text("Missing only in", "pain; mood"),
  totals: oneOf("Totals", ["", "Skip them"], ["keep", "Keep them"]),
  duplicates: oneOf(
    "Duplicates",
    ["", "Keep the newest"],
    ["last", "Keep the last"],
    ["first", "Keep the first"],
    ["mean", "Average"],
    ["sum", "Add up"],
    ["error", "Refuse"],
  ),
  on_bad_line: oneOf("On bad line", ["", "Refuse the file"], ["skip", "Skip the line"]),
  member: text("Member of a zip"),
  sheet: text("Sheet"),
};
const REPEATABLE = ["ignore_fields", "names", "kinds", "missing", "missing_fields"];

const OF_ANY_FILE = [
  "header",
  "format",
  "delimiter",
  "decimal",
  "encoding",
  "missing",
  "missing_fields",
  "day_first",
  "totals",
  "on_bad_line",
  "member",
  "sheet",
];
export const TABLE_OPTIONS = ["id_field", "ignore_fields", ...OF_ANY_FILE];
export const ATTRIBUTE_OPTIONS = ["names", "kinds", "duplicates", ...TABLE_OPTIONS];
export const ENTRY_OPTIONS = [
  "layout",
  "row_field",
  "column_field",
  "value_field",
  "time_field",
  "action_field",
  "symmetric",
  "kinds",
  "duplicates",
  ...TABLE_OPTIONS,
];

export const optionFields = (names) => names.map((name) => FIELDS[name](name));

export function readOptions(form) {
  const options = filledIn(form);
  for (const name of REPEATABLE.filter((name) => name in options))
    options[name] = options[name]
      .split(";")
      .map((part) => part.trim())
      .filter(Boolean);
  return options;
}

export function writeOptions(form, options) {
  form.reset();
  const asText = ([name, value]) => [name, [value].flat().join("; ")];
  fillIn(form, Object.fromEntries(Object.entries(options).map(asText)));
}

/** Advice adds to an option that may repeat, and takes the place of any other. */
export function withAdvice(options, pairs) {
  const joined = { ...options };
  for (const [name, value] of pairs)
    joined[name] = REPEATABLE.includes(name) ? [...new Set(joined[name]).add(value)] : value;
  return joined;
}
