// A matrix's models and reports. A name may be used again, so a name alone does not tie them to it.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { card, link } from "../../widgets.js";

const NEWEST_REPORTS = 5;

/** Whether a job read this matrix, and not a deleted one of its name. `oldest` is its oldest kept revision. */
export const isOfMatrix = (job, oldest) =>
  oldest.revision > 1 || new Date(oldest.created_at) <= new Date(job.created_at);

export async function reportsOf(oldest, signal) {
  const query = { matrix: oldest.name, kind: "compare" };
  const { items, more } = await api.first(NEWEST_REPORTS, "v1/jobs", query, signal);
  const own = items.filter((job) => isOfMatrix(job, oldest));
  return { items: own, more: more && own.length === items.length };
}

export function modelsCard(models) {
  const item = ({ name, live_version: live }) =>
    html(
      "li",
      link(`models/${name}`, name),
      html("span.soft.small", live ? `version ${live} is live` : "none is live"),
    );
  return models.length > 0 && card({ title: "Its models" }, html("ul.links", models.map(item)));
}
