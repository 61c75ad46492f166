// One matrix: how it was read, how it is spread, and training on it.

import { algorithms, METRICS } from "../algorithms.js";
import * as api from "../api.js";
import { html } from "../dom.js";
import { count, number, percent, when, words } from "../format.js";
import { countHistogram, valueHistogram } from "../histogram.js";
import {
  action,
  card,
  facts,
  form,
  go,
  heading,
  input,
  modal,
  more,
  select,
  stats,
  warnings,
} from "../widgets.js";

const DELIMITERS = { ",": "comma", ";": "semicolon", "\t": "tab", " ": "spaces", "|": "pipe", ".": "point" };

export async function matrixView(signal, name) {
  const path = `v1/matrices/${name}`;
  const [matrix, offered] = await Promise.all([api.get(path, {}, signal), algorithms()]);
  const outcome = html("div.stack");
  const save = action("button", "Download CSV", outcome, () =>
    api.download(`${path}/entries`, { format: "csv" }, `${name}.csv`),
  );
  const drop = action("button.danger", "Delete", outcome, async () => {
    if (
      !(await modal(
        `Delete ${name}?`,
        "Delete",
        html("p.soft", "Its models go on serving, but can no longer be refined or updated."),
      ))
    )
      return;
    await api.remove(path);
    go("");
  });
  const { values, distribution } = matrix;
  const hasValues = matrix.kind !== "interactions";
  const perSide = (side, amount) => {
    const caption = `${number(matrix.entries / amount, 3)} on average`;
    return card(
      { title: `Entries per ${side}` },
      countHistogram(distribution[`${side}_entries`], side, caption),
    );
  };
  const spread = `Mean ${number(values.mean, 3)}, standard deviation ${number(values.std, 3)}`;
  const kind = hasValues ? "Matrix" : "Interactions";
  return [
    heading(name, `${kind}, revision ${matrix.revision}, stored ${when(matrix.created_at)}`, save, drop),
    outcome,
    warnings(matrix.warnings),
    stats([
      ["Rows", count(matrix.rows)],
      ["Columns", count(matrix.columns)],
      ["Entries", count(matrix.entries)],
      ["Known", percent(matrix.density)],
      hasValues
        ? ["Range", `${number(values.min)} to ${number(values.max)}`]
        : ["Highest count of a pair", count(values.max)],
    ]),
    html(
      "div.columns",
      hasValues && card({ title: "Values" }, valueHistogram(distribution.values, spread)),
      perSide("row", matrix.rows),
      perSide("column", matrix.columns),
    ),
    html(
      "div.columns",
      hasValues ? training(path, matrix, offered) : ranking(path, matrix, offered),
      html("div.stack", howRead(matrix), comparing(path, hasValues)),
    ),
  ];
}

function howRead({ read_as: readAs }) {
  const text = (value) => {
    if (typeof value === "boolean") return value ? "yes" : "no";
    if (Array.isArray(value)) return value.join(", ");
    return Object.hasOwn(DELIMITERS, value) ? DELIMITERS[value] : String(value);
  };
  const found = Object.entries(readAs ?? {}).filter(([, value]) => value != null && value.length !== 0);
  const content = found.length
    ? facts(found.map(([name, value]) => [words(name), text(value)]))
    : html("p.soft", "This revision did not come from a file.");
  return card({ title: "How it was read" }, content);
}

function training(path, matrix, { trainers, refiners, rankers }) {
  const warned = (wanted) => matrix.warnings.some(({ code }) => code === wanted);
  const byDefault = { type: "number", placeholder: "Default" };
  const fields = [
    html(
      "div.fields",
      select("Train with", "algorithm", trainers),
      select("Then refine with", "refine", [...refiners, ["", "Nothing"]]),
      select("Ranker, to recommend", "ranking", [["", "None"], ...rankers]),
    ),
    more(
      "More options",
      input("Model name", "model", { placeholder: matrix.name }),
      input("Factors", "factors", { ...byDefault, min: 1 }),
      input("Regularization", "regularization", {
        type: "number",
        min: 0,
        step: "any",
        placeholder: "Automatic",
      }),
      input("Most epochs", "max_epochs", { ...byDefault, min: 1 }),
      input("Seed", "seed", { ...byDefault, min: 0 }),
      select(
        "Scale",
        "scale",
        [
          ["global", "One for all"],
          ["column", "One per column"],
        ],
        warned("column_ranges_differ") ? "column" : "global",
      ),
      select(
        "Transform",
        "transform",
        [
          ["none", "None"],
          ["auto", "Automatic"],
          ["log", "Logarithm"],
          ["0.5", "Square root"],
        ],
        warned("heavy_tail") ? "auto" : "none",
      ),
      select("Error to lower, in refining", "metric", METRICS),
    ),
  ];
  const remark =
    "The defaults suit most data. Some entries are held out, so that the errors you see are honest.";
  return card({ title: "Train a model", remark }, form("Train", fields, starter(path)));
}

function ranking(path, matrix, { rankers }) {
  const fields = html(
    "div.fields",
    select("Ranker", "ranking", rankers),
    input("Model name", "model", { placeholder: matrix.name }),
  );
  const remark = "Interactions have no values to predict, so the model learns what each row would choose.";
  return card({ title: "Train a model", remark }, form("Train", fields, starter(path)));
}

function starter(path) {
  const stage = (algorithm) => algorithm && { algorithm };
  return async ({ refine, ranking, metric, transform, ...recipe }) => {
    const body = {
      ...recipe,
      transform: Number(transform) || transform,
      refine: refine && { ...stage(refine), metric },
      ranking: stage(ranking),
    };
    go(`jobs/${(await api.post(`${path}/train`, body)).id}`);
  };
}

function comparing(path, hasValues) {
  const outcome = html("div.stack");
  const start = action("button", "Compare", outcome, async () =>
    go(`jobs/${(await api.post(`${path}/compare`, {})).id}`),
  );
  const remark = `${hasValues ? "Adam, PLFA, HPL and A²BAS" : "Every ranker"}, on the same splits.`;
  return card({ title: "Compare algorithms", remark, tools: start }, outcome);
}
