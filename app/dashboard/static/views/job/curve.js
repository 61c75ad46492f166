// A job's learning curve and its swarm's rates, which grow as it runs.

import * as api from "../../api.js";
import { hasRate, learningCurve, SEARCH, swarmRates } from "../../curves.js";
import { html } from "../../dom.js";
import { metricName } from "../../format.js";
import { toggle } from "../../forms.js";
import { card } from "../../widgets.js";

export function curveCards({ request }, { trainers, refiners }) {
  const isIn = (choices, stage) => choices.some(([name]) => name === stage);
  const wanted = (request.refine ?? request).metric ?? "rmse";
  const curve = { steps: [], metric: wanted, zoomed: false };
  const [name, errors, rates] = [html("span"), learningCurve(curve), swarmRates(curve)];
  function onchange({ target }) {
    curve.zoomed = target.checked;
    errors.redraw();
  }
  const remark = [name, " on the validation entries; lower is better."];
  const errorsCard = card(
    { title: "Learning curve", remark, tools: toggle("Zoom to the end", { onchange }) },
    errors,
  );
  const ratesCard = card({ title: "Learning rate" }, rates);
  let seen, attempt;

  async function read(job, signal) {
    if (job.kind === "compare") return;
    // Another attempt starts its curve from the beginning.
    if (job.attempt !== attempt) [seen, attempt, curve.steps] = [undefined, job.attempt, []];
    for (const item of await api.all(`v1/jobs/${job.id}/history`, { after: seen }, signal)) {
      seen = item.index;
      const refining = isIn(refiners, item.stage);
      if (!item.validation || !(refining || isIn(trainers, item.stage) || item.stage === SEARCH)) continue;
      // Each trial of the search is shown only until the next, or the chosen run, begins.
      const last = curve.steps.at(-1);
      if (last?.stage === SEARCH && (item.stage !== SEARCH || item.step <= last.step)) curve.steps = [];
      curve.steps.push({ ...item, refining });
    }
  }

  async function update(job, signal) {
    await read(job, signal);
    // Training with no transform measures no relative error.
    curve.metric = curve.steps.every((step) => wanted in step.validation) ? wanted : "mae";
    name.textContent = metricName(curve.metric);
    curve.baseline = job.result?.baseline?.validation;
    // The curve measures the factors, and such a version does not use them to fill in.
    if (job.result?.table?.method === "mixture") curve.steps = [];
    errorsCard.hidden = !curve.steps.length;
    ratesCard.hidden = !curve.steps.some(hasRate);
    errors.redraw();
    rates.redraw();
  }
  return { cards: [errorsCard, ratesCard], update, hasBegun: () => curve.steps.length > 0 };
}
