// One job, live: its progress, its learning curve, and what came of it.

import { algorithms } from "../algorithms.js";
import * as api from "../api.js";
import { hasRate, learningCurve, SEARCH, swarmRates } from "../curves.js";
import { fill, html } from "../dom.js";
import { algorithmName, count, duration, error, metricName, percent, plural, when, words } from "../format.js";
import { listItems, scoreItems } from "../scores.js";
import {
  action,
  badge,
  card,
  failure,
  heading,
  link,
  notice,
  stats,
  table,
  toggle,
  warnings,
} from "../widgets.js";
import { comparison } from "./comparison.js";
import { isOpen, pause } from "./lists.js";

const POLL_SECONDS = 0.4;
const RETRY_MS = 1500;

const STAGES = {
  prepare: "Preparing the entries",
  preset: "Choosing the recipe",
  transform: "Choosing the transform",
  [SEARCH]: "Choosing the regularization",
  ranking: "Training the ranker",
  refit: "Refitting on every entry",
  publish: "Storing the result",
};
const FIRST_RUN =
  "The first job on a machine also waits for its kernels to compile, which can take a minute or two.";

export async function jobView(signal, id) {
  const path = `v1/jobs/${id}`;
  let [job, { trainers, refiners }] = await Promise.all([api.get(path, {}, signal), algorithms()]);
  const isIn = (choices, stage) => choices.some(([name]) => name === stage);
  const wanted = (job.request.refine ?? job.request).metric ?? "rmse";
  const curve = { steps: [], metric: wanted, zoomed: false };
  const curveName = html("span");
  const [errors, rates] = [learningCurve(curve), swarmRates(curve)];
  const zoom = toggle("Zoom to the end", (zoomed) => {
    curve.zoomed = zoomed;
    errors.redraw();
  });
  const errorsCard = card(
    {
      title: "Learning curve",
      remark: [curveName, " on the validation entries; lower is better."],
      tools: zoom,
    },
    errors,
  );
  const ratesCard = card({ title: "Learning rate" }, rates);
  const [state, trouble, outcome] = [html("span", { role: "status" }), html("div.stack"), html("div.stack")];
  const cancel = action(
    "button.danger",
    "Cancel the job",
    trouble,
    async () => void (await api.post(`${path}/cancel`)),
  );
  const open = html("a.button.primary", { href: `#/models/${job.model}` }, "Try the model");
  const [stage, share, bar] = [
    html("strong"),
    html("span.soft"),
    html("progress", { "aria-label": "Progress" }),
  ];
  const hint = html("p.soft.small", FIRST_RUN);
  const progress = html("div.card", html("div.heading", stage, share), bar, hint);
  let [seen, attempt, shownState] = [undefined, job.attempt, null];

  async function readHistory() {
    if (job.kind === "compare") return;
    // Another attempt starts its curve from the beginning.
    if (job.attempt !== attempt) [seen, attempt, curve.steps] = [undefined, job.attempt, []];
    for (const item of await api.all(`${path}/history`, { after: seen }, signal)) {
      seen = item.index;
      const refining = isIn(refiners, item.stage);
      if (!item.validation || !(refining || isIn(trainers, item.stage) || item.stage === SEARCH)) continue;
      // Each trial of the search is shown only until the next, or the chosen run, begins.
      const last = curve.steps.at(-1);
      if (last?.stage === SEARCH && (item.stage !== SEARCH || item.step <= last.step)) curve.steps = [];
      curve.steps.push({ ...item, refining });
    }
  }

  function show() {
    if (job.state !== shownState) {
      shownState = job.state;
      fill(state, badge(job.state));
      fill(outcome, warnings(job.warnings), ending(job));
    }
    cancel.hidden = progress.hidden = !isOpen(job);
    open.hidden = !job.result?.version;
    hint.hidden = Boolean(job.progress?.step) || curve.steps.length > 0;
    stage.textContent = stageText(job);
    share.textContent = job.progress ? percent(Math.round(100 * job.progress.fraction) / 100) : "";
    if (job.progress?.fraction) bar.value = job.progress.fraction;
    else bar.removeAttribute("value");
    // Training with no transform measures no relative error.
    curve.metric = curve.steps.every((step) => wanted in step.validation) ? wanted : "mae";
    curveName.textContent = metricName(curve.metric);
    curve.baseline = job.result?.baseline?.validation;
    errorsCard.hidden = !curve.steps.length;
    ratesCard.hidden = !curve.steps.some(hasRate);
    errors.redraw();
    rates.redraw();
  }

  async function follow() {
    for (let lost = false; !signal.aborted && (isOpen(job) || lost);) {
      try {
        job = await api.get(path, { wait: POLL_SECONDS }, signal);
        await readHistory();
        if (lost) fill(trouble);
        lost = false;
        show();
      } catch (problem) {
        if (!problem.passing) return fill(trouble, failure(problem));
        if (!lost) fill(trouble, notice("warning", "Reconnecting", problem.message));
        lost = true;
        await pause(RETRY_MS);
      }
    }
  }

  await readHistory();
  show();
  follow();
  const source = job.matrix ? [" on the matrix ", link(`matrices/${job.matrix}`, job.matrix)] : "";
  const recipe = recipeText(job, await isOfInteractions(job, signal));
  const remark = [state, " ", recipe, source, `, asked for ${when(job.created_at)}`];
  return [
    heading(`${words(job.kind)} ${job.model ?? job.matrix}`, remark, cancel, open),
    trouble,
    progress,
    outcome,
    errorsCard,
    ratesCard,
  ];
}

function recipeText({ kind, request }, ofInteractions) {
  if (request.recipes) return plural(request.recipes.length, "recipe");
  const stages = ofInteractions ? [] : [request.algorithm, request.refine?.algorithm];
  const ranker = request.ranking && `${algorithmName(request.ranking.algorithm)} ranker`;
  const names = [...stages.filter(Boolean).map(algorithmName), ranker];
  return names.filter(Boolean).join(", then ") || words(kind);
}

/** A request names a trainer even where there are no values for it. The matrix may have been deleted. */
async function isOfInteractions({ request, matrix }, signal) {
  if (!request.ranking || !matrix) return false;
  const described = await api.get(`v1/matrices/${matrix}`, {}, signal).catch(() => null);
  return described?.kind === "interactions";
}

function stageText({ state, progress, attempt }) {
  if (!progress) return state === "queued" ? "Waiting for a worker" : "Starting";
  const name = STAGES[progress.stage] ?? algorithmName(progress.stage);
  return [name, progress.step && `step ${count(progress.step)}`, attempt > 1 && `attempt ${attempt}`]
    .filter(Boolean)
    .join(", ");
}

function ending({ state, kind, result, error: cause }) {
  if (state === "failed") return notice("error", "Failed", cause.detail);
  if (state === "cancelled")
    return notice("warning", "Cancelled", "Nothing was stored, and the live version is as it was.");
  if (!result) return null;
  if (kind === "compare") return comparison(result);
  if (kind === "evaluate")
    return [result.ranking && stats(listItems(result)), result.metrics && evaluation(result)];
  const verdict = !result.versions.length
    ? notice("info", "No new version", `No round lowered the validation error of version ${result.version}.`)
    : notice(
        result.promoted ? "info" : "warning",
        `Version ${result.version} ${result.promoted ? "went live" : "was not promoted"}`,
        result.promotion_reason,
      );
  return [
    verdict,
    stats([
      ...scoreItems(result),
      ["Took", duration(result.seconds), `on ${plural(result.trained_entries, "entry", "entries")}`],
    ]),
  ];
}

function evaluation({ metrics }) {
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
  return card({ title: "Errors" }, table("Errors", columns, parts));
}
