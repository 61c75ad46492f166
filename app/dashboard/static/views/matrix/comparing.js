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

/** `chosen()` gives the choices of the form for training, which hold here too. */
export function comparing(matrix, chosen, reports) {
  if (matrix.kind === "table" && !reports.items.length) return null;
  const [hasValues, outcome] = [matrix.kind !== "interactions", html("div.stack")];
  async function start() {
    // A comparison has its own algorithms and seeds, and makes no model. The rest holds for every recipe.
    const { algorithm, preset, refine, ranking, seed, model, split, ...shared } = chosen();
    const recipes = hasValues ? PAPER_RECIPES.map((recipe) => ({ ...recipe, ...shared })) : undefined;
    go(`jobs/${(await api.post(`v1/matrices/${matrix.name}/compare`, { recipes, split })).id}`);
  }
  const isTiny = matrix.entries < FEWEST_ENTRIES;
  const remark = isTiny
    ? `${entries(matrix.entries)} are too few: it takes ${FEWEST_ENTRIES} to hold some out and compare on them.`
    : `${hasValues ? "Adam, PLFA, HPL and A²BAS" : "Every ranker"}, with the options chosen for training.`;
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
