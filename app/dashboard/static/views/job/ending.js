// A finished job's result or error.

import { html } from "../../dom.js";
import { entries } from "../../files/storing.js";
import { count, duration, error } from "../../format.js";
import { listItems, scoreItems } from "../../scores.js";
import { card, notice, stats, table } from "../../widgets.js";
import { fieldErrors, filling } from "../model/filling.js";
import { comparison } from "./comparison.js";

const CAUSES = {
  nothing_held_out: " The matrix is too small to hold entries out and score on them. Add more.",
};

/** `advice` makes buttons for a text's advice, and `canFill` says that the job's model is still there. */
export function ending(signal, job, advice, canFill) {
  const { state, kind, result, error: cause } = job;
  if (state === "failed")
    return notice("error", "Failed", cause.detail, CAUSES[cause.code], advice?.(cause.detail));
  if (state === "cancelled")
    return notice(
      "warning",
      "Cancelled",
      cause?.detail ?? "Nothing was stored, and the live version is as it was.",
    );
  if (!result) return null;
  if (kind === "erase") return erasure(result);
  if (kind === "compare") return [leftOut(result), comparison(result, job.request)];
  if (kind === "evaluate")
    return [
      leftOut(result),
      result.trained_on > 0 &&
        notice(
          "info",
          "Not scored",
          `The version was trained on ${entries(result.trained_on)} of this matrix.`,
        ),
      result.ranking && stats(listItems(result)),
      result.metrics && evaluation(result),
    ];
  return [
    verdict(result),
    result.chosen && html("p.soft", result.chosen),
    leftOut(result),
    stats([
      ...scoreItems(result),
      ["Took", duration(result.seconds), `on ${entries(result.trained_entries)}`],
    ]),
    result.metrics.test?.cold?.entries > 0 &&
      evaluation(
        { metrics: { ...result.metrics.test, all: result.metrics.test } },
        "Errors on the newest entries",
      ),
    result.table &&
      html(
        "div.columns",
        canFill && result.promoted && filling(signal, job.model, job.matrix, true),
        fieldErrors(result.table),
      ),
  ];
}

function verdict({ version, versions, promoted, promotion_reason: reason }) {
  if (!versions.length)
    return notice("info", "No new version", `No round lowered the validation error of version ${version}.`);
  return notice(
    promoted ? "info" : "warning",
    `Version ${version} ${promoted ? "went live" : "was not promoted"}`,
    reason,
  );
}

function leftOut({ left_out: outliers }) {
  if (!outliers?.count) return null;
  const named = outliers.entries.map((entry) => `(${entry.join(", ")})`).join(", ");
  return notice("info", `Left out ${entries(outliers.count)} far from the rest`, named);
}

function erasure({ revisions, versions, replacements }) {
  if (!revisions.length && !versions.length)
    return notice(
      "warning",
      "Nothing was deleted",
      "No revision or version had these ids. Check their spelling.",
    );
  const live = replacements.map(({ model, version }) => ` Version ${version} of ${model} is live.`);
  const gone = `Revisions deleted: ${count(revisions.length)}. Versions deleted: ${count(versions.length)}.`;
  return notice("info", "Erased", gone + live.join(""));
}

function evaluation({ metrics }, title = "Errors") {
  const parts = [
    ["All", metrics.all],
    ["Both ids known", metrics.known],
    ...(metrics.attributes ? [["Of those, an id with only attributes", metrics.attributes]] : []),
    ["An id unknown", metrics.cold],
  ];
  const columns = [
    ["Pairs", ([name]) => name, ".text"],
    ["RMSE", ([, errors]) => error(errors?.rmse), ".end"],
    ["MAE", ([, errors]) => error(errors?.mae), ".end"],
    metrics.all.relative != null && ["Relative", ([, errors]) => error(errors?.relative), ".end"],
    ["Entries", ([, errors]) => count(errors?.entries ?? 0), ".end"],
  ];
  return card({ title }, table(title, columns, parts));
}
