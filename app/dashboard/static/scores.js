// A version's errors beside those of the baseline: the mean, plus a bias for each row and column.
// And its ranker's figures beside those of a list of the most popular columns.

import { html } from "./dom.js";
import { count, error, metricName, percent, plural } from "./format.js";

// A version of interactions is a ranker alone, and so has the ranker's name for its algorithm.
export const hasValues = ({ algorithm, ranking }) => algorithm !== ranking?.algorithm;

/** Whether a ranker has factors of its own. A version of an earlier release does not say. */
export const rankerHasFactors = ({ ranking }) =>
  Boolean(ranking?.factors ?? ["auto", "ials"].includes(ranking?.algorithm));

export const hasFactors = (version) => hasValues(version) || rankerHasFactors(version);

export const PARTS = ["test", "validation"];

/** The errors of the first of `parts` that has any, or null.
    The gain is by the metric that the version was made to lower. */
export function measured({ metrics, baseline, recipe, metric: given }, parts = PARTS) {
  const metric = given ?? recipe?.refine?.metric ?? "rmse";
  const part = parts.find((name) => metrics?.[name]?.rmse != null);
  if (!part) return null;
  const [ours, theirs] = [metrics[part], baseline?.[part] ?? {}];
  return { part, ours, theirs, metric, gain: theirs[metric] ? 1 - ours[metric] / theirs[metric] : null };
}

/** Name the transform of a version or of a job's result. Returns null if it has none. */
export function transformName({ recipe, transform: given }) {
  const transform = given ?? recipe?.transform ?? "none";
  const names = { none: null, log: "Logarithm", by_skew: "Powers by skew" };
  return transform in names ? names[transform] : `Power ${transform}`;
}

/** As `measured`, for the ranker's lists and the popular one. */
export function ranked({ ranking }, parts = [...PARTS, "all"]) {
  const part = parts.find((name) => ranking?.[name]?.rows);
  return part ? { part, k: ranking.k, ours: ranking[part], theirs: ranking.popular[part] } : null;
}

export function gainText({ gain, metric } = {}) {
  if (gain == null) return "–";
  if (Math.abs(gain) < 5e-5) return "level";
  return html(
    gain > 0 ? "span.good" : "span.worse",
    `${percent(Math.abs(gain), 3)} ${gain > 0 ? "better" : "worse"}`,
    metric !== "rmse" && ` (${metricName(metric)})`,
  );
}

/** Items for `stats`. */
export function scoreItems(version) {
  if (version.table)
    return [["Better than the mean", fieldsGained(version.table), "on cells that were held out"]];
  return [...(measured(version) || !version.ranking ? errorItems(version) : []), ...listItems(version)];
}

export function listItems({ ranking }) {
  if (!ranking) return [];
  const scores = ranked({ ranking });
  const again = ranking.with_repeats && ranked({ ranking: ranking.with_repeats });
  const item = (label, { ours, theirs }, metric) => [
    label,
    error(ours[metric]),
    `popular list ${error(theirs[metric])}`,
  ];
  const items = [
    scores && item(`NDCG@${ranking.k}`, scores, "ndcg"),
    scores && item(`Recall@${ranking.k}`, scores, "recall"),
    again && item(`NDCG@${ranking.k} with repeats`, again, "ndcg"),
  ].filter(Boolean);
  return items.length ? items : [["Lists", "–", "no liked entries to score them on"]];
}

/** A table's fields have units of their own, so no single error describes it. */
export function fieldsGained({ fields }) {
  const scored = fields.filter((field) => field.error != null);
  const better = scored.filter((field) => field.error < field.baseline);
  return scored.length ? `${count(better.length)} of ${plural(scored.length, "field")}` : "–";
}

function errorItems(version) {
  const scores = measured(version);
  if (!scores) return [["Errors", "–", "no entries were held out"]];
  const { part, ours, theirs } = scores;
  const title = part === "test" ? "Test" : "Validation";
  return [
    [`${title} RMSE`, error(ours.rmse), `baseline ${error(theirs.rmse)}`],
    [`${title} MAE`, error(ours.mae), `baseline ${error(theirs.mae)}`],
    ...Object.entries({ relative: "relative error", log_loss: "log loss", auc: "AUC" })
      .filter(([metric]) => ours[metric] != null)
      .map(([metric, name]) => [
        `${title} ${name}`,
        error(ours[metric]),
        `baseline ${error(theirs[metric])}`,
      ]),
    ["Against the baseline", gainText(scores), `on ${count(ours.entries)} held out`],
    transformName(version) && ["Transform", transformName(version), "errors are in the values' units"],
  ].filter(Boolean);
}
