// One matrix: how it was read, how it is spread, training on it, and changing it.

import { remedies } from "../../advice.js";
import { recipeChoices } from "../../recipe.js";
import * as api from "../../api.js";
import { html } from "../../dom.js";
import { isWide } from "../../files/storing.js";
import { count, day, number, percent, range, telling, when } from "../../format.js";
import { action, confirmed } from "../../forms.js";
import { countHistogram, valueHistogram } from "../../histogram.js";
import { go } from "../../navigation.js";
import { card, facts, heading, stats, userText, warnings } from "../../widgets.js";
import { attributes } from "./attributes.js";
import { comparing } from "./comparing.js";
import { changing, revisions } from "./entries.js";
import { erasing } from "./erasing.js";
import { howRead } from "./reading.js";
import { modelsCard, reportsOf } from "./related.js";
import { training } from "./training.js";

const KINDS = { values: "Matrix", interactions: "Interactions", table: "Table" };

/** `advice` is what another page wants acted on here, as [option, value]. */
export async function matrixView(signal, name, advice) {
  const path = `v1/matrices/${name}`;
  const matrix = await api.get(path, {}, signal);
  const [offered, limits, history, models, attributesCard] = await Promise.all([
    recipeChoices(),
    api.limits(),
    api.all(`${path}/revisions`, {}, signal),
    api.all("v1/models", { matrix: name }, signal),
    attributes(signal, name),
  ]);
  const reports = await reportsOf(history[0], signal);
  const [trainer, changer] = [
    training(matrix, hasLines(history), offered),
    changing(signal, matrix, history),
  ];
  const own = advice.filter(([option]) => changer.adviceTarget.options.includes(option));
  if (own.length) changer.prepare(own);
  const outcome = html("div.stack");
  const kind = matrix.symmetric ? `Symmetric ${KINDS[matrix.kind].toLowerCase()}` : KINDS[matrix.kind];
  const remark = `${kind}, revision ${matrix.revision}, stored ${when(matrix.created_at)}`;
  return [
    heading(name, remark, tools(matrix, hasLines(history), limits, outcome)),
    outcome,
    warnings(matrix.warnings, remedies(changer.adviceTarget)),
    figures(matrix),
    actionsCard(matrix),
    html(
      "div.columns",
      trainer.card,
      html(
        "div.stack",
        howRead(matrix),
        modelsCard(models),
        comparing(matrix, offered, trainer.choices, reports),
      ),
    ),
    histograms(matrix),
    html("div.columns", html("div.stack", changer.card, revisions(history), erasing(matrix)), attributesCard),
  ];
}

/** Whether the matrix has a line for each row. Entries that were added in another layout do not change that. */
const hasLines = (history) => isWide(history.findLast(({ change }) => change !== "append") ?? history[0]);

function tools({ name, times, rows, columns, entries, observations, actions }, wide, limits, outcome) {
  const path = `v1/matrices/${name}`;
  const saver = (label, query, ending = "") =>
    action("button", label, outcome, () => api.download(`${path}/entries`, query, `${name}${ending}.csv`));
  const asTable = wide && rows * columns <= limits.max_completed_cells;
  async function drop() {
    const consequence = "Its models go on serving, but can no longer be refined or updated.";
    if (!(await confirmed(`Delete ${name}?`, "Delete", consequence))) return;
    await api.remove(path);
    go("");
  }
  return [
    saver("Download CSV", asTable ? { layout: "table" } : { times: times && true }),
    (observations > entries || Object.keys(actions).length > 0) &&
      saver("Download observations", { observations: true }, "-observations"),
    action("button.danger", "Delete", outcome, drop),
  ];
}

function figures({ kind, rows, columns, entries, observations, density, values, times }) {
  return stats([
    ["Rows", count(rows)],
    ["Columns", count(columns)],
    ["Entries", count(entries)],
    ["Known", percent(density)],
    observations > entries && ["Observations", count(observations)],
    kind === "values" && ["Range", range(values.min, values.max)],
    kind === "interactions" && ["Highest count of a pair", count(values.max)],
    times && ["Newest entry", day(times.last), `oldest ${day(times.first)}`],
  ]);
}

function actionsCard({ actions }) {
  const counts = Object.entries(actions).toSorted((a, b) => b[1] - a[1]);
  const items = counts.map(([name, amount]) => [userText(name), count(amount)]);
  return items.length > 0 && card({ title: "Actions" }, facts(items));
}

function histograms({ kind, rows, columns, entries, values: { mean, std }, distribution }) {
  // A table's fields have units of their own, so their values do not fit in one histogram.
  if (kind === "table") return null;
  const perSide = (side, amount) =>
    card(
      { title: `Entries per ${side}` },
      countHistogram(distribution[`${side}_entries`], side, `${number(entries / amount)} on average`),
    );
  const spread = `Mean ${telling([mean, mean + std])(mean)}, standard deviation ${number(std, 3)}`;
  return html(
    "div.columns",
    kind === "values" && card({ title: "Values" }, valueHistogram(distribution.values, spread)),
    perSide("row", rows),
    perSide("column", columns),
  );
}
