// Starting a comparison, and the reports of earlier ones.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { entries } from "../../files/storing.js";
import { when } from "../../format.js";
import { action } from "../../forms.js";
import { go } from "../../navigation.js";
import { badge, card, link } from "../../widgets.js";

// A tenth is held out to score on, and a ranking of recipes on fewer than ten entries would be mere chance.
const FEWEST_ENTRIES = 100;
const PAPER_RECIPES = [
  { name: "adam", algorithm: "adam" },
  { name: "plfa" },
  { name: "hpl", refine: { algorithm: "hpl", prior: "plain" } },
  { name: "a2bas", refine: { prior: "plain" } },
];
const SEEDS = 3;

/** Every ranker if the model is for lists. Otherwise the paper's recipes, and the user's if they chose one. */
function recipesFor({ algorithm, refine, ranking, split, ...shared }, { rankers }) {
  if (ranking) {
    const names = rankers.map(([name]) => name).filter((name) => name !== "sequence" || split?.by === "time");
    return names.map((name) => ({
      ...shared,
      name,
      algorithm,
      refine,
      ranking: { ...ranking, algorithm: name },
    }));
  }
  const lowering = (own) => own && { ...own, metric: refine?.metric };
  const recipes = PAPER_RECIPES.map((recipe) => ({ ...recipe, refine: lowering(recipe.refine) }));
  if (algorithm || refine?.algorithm) recipes.push({ name: "Your choice", algorithm, refine });
  return recipes.map((recipe) => ({ ...shared, ...recipe }));
}

/** `chosen()` gives the choices of the form for training, which hold here too. */
export function comparing(matrix, offered, chosen, reports) {
  if (matrix.kind === "table" && !reports.items.length) return null;
  const [hasValues, outcome] = [matrix.kind !== "interactions", html("div.stack")];
  async function start() {
    // A comparison makes no model, and the preset would choose the algorithms itself.
    const { model, preset, refit, seed = 0, ...recipe } = await chosen();
    const seeds = Array.from({ length: SEEDS }, (_, k) => seed + k);
    const body = { recipes: recipesFor(recipe, offered), seeds, split: recipe.split };
    go(`jobs/${(await api.post(`v1/matrices/${matrix.name}/compare`, body)).id}`);
  }
  const isTiny = matrix.entries < FEWEST_ENTRIES;
  const remark = isTiny
    ? `${entries(matrix.entries)} are too few: it takes ${FEWEST_ENTRIES} to hold some out and compare on them.`
    : `${hasValues ? "Adam, PLFA, HPL and A²BAS, or for recommendations every ranker" : "Every ranker"}, with the options chosen for training.`;
  const report = (job) =>
    html("li", link(`jobs/${job.id}`, `Report of ${when(job.created_at)}`), badge(job.state));
  return card(
    { title: "Compare algorithms", remark, tools: !isTiny && action("button", "Compare", outcome, start) },
    outcome,
    reports.items.length > 0 &&
      html(
        "ul.links",
        reports.items.map(report),
        reports.more && html("li", link("jobs", "Older ones are among the jobs")),
      ),
  );
}
