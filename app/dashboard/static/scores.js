// A version's errors beside those of the baseline: the mean, plus a bias for each row and column.
// And its ranker's figures beside those of a list of the most popular columns.

import { html } from "./dom.js";
import { count, error, percent } from "./format.js";

/** Test errors where there are any, otherwise validation errors, otherwise null. */
export function measured({ metrics, baseline }) {
  const part = ["test", "validation"].find((name) => metrics?.[name]?.rmse != null);
  if (!part) return null;
  const [ours, theirs] = [metrics[part], baseline?.[part] ?? {}];
  return { part, ours, theirs, gain: theirs.rmse ? 1 - ours.rmse / theirs.rmse : null };
}

/** As `measured`, for the ranker's lists and the popular one. */
export function ranked({ ranking }) {
  const part = ["test", "validation", "all"].find((name) => ranking?.[name]?.rows);
  return part ? { part, k: ranking.k, ours: ranking[part], theirs: ranking.popular[part] } : null;
}

export function gainText(gain) {
  if (gain == null) return "–";
  if (Math.abs(gain) < 5e-5) return "level";
  return html(
    gain > 0 ? "span.good" : "span.worse",
    `${percent(Math.abs(gain), 3)} ${gain > 0 ? "better" : "worse"}`,
  );
}

/** Items for `stats`. */
export function scoreItems(version) {
  return [...(measured(version) || !version.ranking ? errorItems(version) : []), ...listItems(version)];
}

export function listItems(version) {
  const scores = ranked(version);
  if (!scores) return version.ranking ? [["Lists", "–", "no liked entries to score them on"]] : [];
  const { k, ours, theirs } = scores;
  return [
    [`NDCG@${k}`, error(ours.ndcg), `popular list ${error(theirs.ndcg)}`],
    [`Recall@${k}`, error(ours.recall), `popular list ${error(theirs.recall)}`],
  ];
}

function errorItems(version) {
  const scores = measured(version);
  if (!scores) return [["Errors", "–", "no entries were held out"]];
  const { part, ours, theirs, gain } = scores;
  const title = part === "test" ? "Test" : "Validation";
  return [
    [`${title} RMSE`, error(ours.rmse), `baseline ${error(theirs.rmse)}`],
    [`${title} MAE`, error(ours.mae), `baseline ${error(theirs.mae)}`],
    ["Against the baseline", gainText(gain), `on ${count(ours.entries)} held out`],
  ];
}
