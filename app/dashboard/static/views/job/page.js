// One job, live: its progress, its learning curve, and what came of it.

import { remedies } from "../../advice.js";
import { recipeChoices } from "../../recipe.js";
import * as api from "../../api.js";
import { SEARCH } from "../../curves.js";
import { fill, html } from "../../dom.js";
import { ENTRY_OPTIONS } from "../../files/options.js";
import { algorithmName, count, percent, plural, when, words } from "../../format.js";
import { action } from "../../forms.js";
import { go } from "../../navigation.js";
import { watch } from "../../watch.js";
import { badge, heading, link, warnings } from "../../widgets.js";
import { isOpen } from "../lists.js";
import { isOfMatrix } from "../matrix/related.js";
import { curveCards } from "./curve.js";
import { ending } from "./ending.js";

const POLL_SECONDS = 0.4;

const STAGES = {
  prepare: "Preparing the entries",
  preset: "Choosing the recipe",
  scale: "Choosing the scale and the transform",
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
  const [first, offered] = await Promise.all([api.get(path, {}, signal), recipeChoices()]);
  const matrix = await matrixOf(first, signal);
  const advice = matrix && adviceFor(matrix.name);
  const [curve, progress] = [curveCards(first, offered), progressCard()];
  const [trouble, refusal, outcome] = Array.from({ length: 3 }, () => html("div.stack"));
  const state = html("span", { role: "status" });
  const cancel = action(
    "button.danger",
    "Cancel the job",
    refusal,
    async () => void (await api.post(`${path}/cancel`)),
  );
  const open = html("a.button.primary", { href: `#/models/${first.model}` }, "Try the model");
  let shown = null;

  async function show(job, requests) {
    await curve.update(job, requests);
    const standing = JSON.stringify([job.state, job.warnings]);
    if (standing !== shown) {
      open.hidden = !(job.result?.version && (await hasItsModel(job, requests)));
      fill(state, badge(job.state));
      fill(outcome, warnings(job.warnings, advice), ending(signal, job, advice, !open.hidden));
      shown = standing;
    }
    cancel.hidden = !isOpen(job);
    progress.show(job, curve.hasBegun());
    return !isOpen(job);
  }
  function onLost() {
    shown = null;
    fill(state, badge("unknown"));
    progress.card.hidden = true;
  }
  const poll = async (requests) => show(await api.get(path, { wait: POLL_SECONDS }, requests), requests);
  if (!(await show(first, signal))) watch(signal, trouble, poll, { everyMs: 0, onLost });

  const source = matrix ? link(`matrices/${matrix.name}`, matrix.name) : `${first.matrix}, which was deleted`;
  const remark = [
    [state, " ", recipeText(first, matrix)],
    first.matrix && [" on the matrix ", source],
    `, asked for ${when(first.created_at)}`,
  ];
  const title = `${words(first.kind)} ${first.model ?? first.matrix}`;
  return [heading(title, remark, cancel, open), trouble, refusal, progress.card, outcome, curve.cards];
}

/** The oldest revision that is kept, or null if the matrix was deleted. */
async function matrixOf(job, signal) {
  const page = job.matrix && (await api.find(`v1/matrices/${job.matrix}/revisions`, { limit: 1 }, signal));
  return page && isOfMatrix(job, page.items[0]) ? page.items[0] : null;
}

async function hasItsModel(job, signal) {
  const model = await api.find(`v1/models/${job.model}`, {}, signal);
  return model && new Date(model.created_at) <= new Date(job.created_at);
}

/** It leads to the matrix's page, with the form filled in. */
function adviceFor(matrix) {
  const apply = (pairs) => go(`matrices/${matrix}?${new URLSearchParams(pairs)}`);
  return remedies({ verb: "Read again with", options: ENTRY_OPTIONS, apply });
}

function progressCard() {
  const [stage, share] = [html("strong"), html("span.soft")];
  const [bar, hint] = [html("progress", { "aria-label": "Progress" }), html("p.soft.small", FIRST_RUN)];
  const card = html("div.card", html("div.heading", stage, share), bar, hint);
  function show(job, hasBegun) {
    card.hidden = !isOpen(job);
    hint.hidden = Boolean(job.progress?.step) || hasBegun;
    stage.textContent = stageText(job);
    share.textContent = job.progress ? percent(Math.floor(100 * job.progress.fraction) / 100) : "";
    if (job.progress?.fraction) bar.value = job.progress.fraction;
    else bar.removeAttribute("value");
  }
  return { card, show };
}

function recipeText({ kind, request }, matrix) {
  if (request.recipes) return plural(request.recipes.length, "recipe");
  // A request names a trainer even where it is not used.
  const trains = !matrix || matrix.kind === "values";
  const stages = request.preset ? ["the best recipe"] : [request.algorithm, request.refine?.algorithm];
  const names = (trains ? stages : []).filter(Boolean).map(algorithmName);
  if (request.ranking?.algorithm)
    names.push(
      request.ranking.algorithm === "auto"
        ? `${names.length ? "a" : "A"} ranker`
        : `${algorithmName(request.ranking.algorithm)} ranker`,
    );
  return (names.join(", then ") || words(kind)) + (request.split?.by === "time" ? ", split by time," : "");
}

function stageText({ state, progress, attempt }) {
  if (!progress) return state === "queued" ? "Waiting for a worker" : "Starting";
  const name = STAGES[progress.stage] ?? algorithmName(progress.stage);
  return [name, progress.step && `step ${count(progress.step)}`, attempt > 1 && `attempt ${attempt}`]
    .filter(Boolean)
    .join(", ");
}
