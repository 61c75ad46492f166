// The lists of models and of jobs.

import * as api from "../api.js";
import { fill, html } from "../dom.js";
import { count, duration, when, words } from "../format.js";
import { button, kept, select } from "../forms.js";
import { watch } from "../watch.js";
import { badge, empty, heading, link, table } from "../widgets.js";

const JOBS_AT_A_TIME = 50;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];

export const isOpen = (job) => job.state === "queued" || job.state === "running";

export async function modelsView(signal) {
  const models = await api.all("v1/models", {}, signal);
  const live = (model) => html("div.row", model.live_version ?? "none", model.pinned && badge("pinned"));
  const columns = [
    ["Name", (model) => link(`models/${model.name}`, model.name), ".text"],
    ["Matrix", ({ matrix }) => (matrix ? link(`matrices/${matrix}`, matrix) : "–"), ".wide-only"],
    ["Live version", live, ".end"],
    ["Versions", (model) => count(model.versions), ".end"],
    ["Changed", (model) => when(model.updated_at), ".end.soft.wide-only"],
  ];
  const none = empty("No models yet", link("", "Open a matrix"), " and train on it.");
  return [
    heading("Models", "Each has numbered versions, and the live one answers predictions."),
    html("div.card", models.length ? table("Models", columns, models) : none),
  ];
}

export async function jobsView(signal) {
  const [list, trouble, extent] = [html("div"), html("div.stack"), html("span.soft.small")];
  const wanted = { most: JOBS_AT_A_TIME, state: undefined };
  let shown;
  async function refresh(signal) {
    const { most, state } = wanted;
    const { items, more } = await api.first(most, "v1/jobs", { state }, signal);
    if (most !== wanted.most || state !== wanted.state) return;
    older.hidden = !more;
    extent.textContent = more ? `These are the newest ${count(items.length)}.` : "";
    const states = [state, ...items.map((job) => job.id + job.state)].join();
    if (states === shown) return;
    shown = states;
    const focused = list.contains(document.activeElement) && document.activeElement.hash;
    const none = state
      ? empty(`No job is ${state}`)
      : empty("No jobs yet", link("", "Open a matrix"), " and train on it.");
    fill(list, items.length ? jobsTable(items) : none);
    [...list.querySelectorAll("a")].find((anchor) => anchor.hash === focused)?.focus();
  }
  function want(change) {
    Object.assign(wanted, change);
    // The watch asks again shortly, and says what is wrong.
    refresh(signal).catch(() => {});
  }
  const older = button("button", "Show older jobs", () => want({ most: wanted.most + JOBS_AT_A_TIME }));
  const filter = select("State", "state", [["", "Any"], ...STATES.map((state) => [state, words(state)])]);
  filter.onchange = ({ target }) => want({ state: target.value || undefined });
  await refresh(signal);
  watch(signal, trouble, refresh);
  return [
    heading("Jobs", "Training, refinement and comparisons, newest first.", kept("Jobs", filter)),
    trouble,
    html("div.card", list, html("div.row", extent, older)),
  ];
}

function jobsTable(jobs) {
  const took = (job) =>
    job.finished_at && job.started_at ? (new Date(job.finished_at) - new Date(job.started_at)) / 1000 : null;
  const columns = [
    ["Job", (job) => link(`jobs/${job.id}`, `${words(job.kind)} ${job.model ?? job.matrix}`), ".text"],
    ["State", (job) => badge(job.state)],
    ["Took", (job) => duration(took(job)), ".end"],
    ["Asked for", (job) => when(job.created_at), ".end.soft.wide-only"],
  ];
  return table("Jobs", columns, jobs);
}
