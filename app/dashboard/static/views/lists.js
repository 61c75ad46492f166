// The lists of models and of jobs.

import * as api from "../api.js";
import { fill, html } from "../dom.js";
import { count, duration, when, words } from "../format.js";
import { badge, empty, heading, link, table } from "../widgets.js";

const NEWEST_JOBS = 50;
const REFRESH_MS = 2000;

export const isOpen = (job) => job.state === "queued" || job.state === "running";
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export async function modelsView(signal) {
  const models = await api.all("v1/models", {}, signal);
  const live = (model) => html("div.row", model.live_version ?? "none", model.pinned && badge("pinned"));
  const columns = [
    ["Name", (model) => link(`models/${model.name}`, model.name), ".text"],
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
  const list = html("div.card");
  let shown;
  async function refresh() {
    const { items } = await api.get("v1/jobs", { limit: NEWEST_JOBS }, signal);
    const states = items.map((job) => job.id + job.state).join();
    if (states === shown) return;
    shown = states;
    const focused = list.contains(document.activeElement) && document.activeElement.hash;
    fill(
      list,
      items.length ? jobsTable(items) : empty("No jobs yet", link("", "Open a matrix"), " and train on it."),
    );
    [...list.querySelectorAll("a")].find((anchor) => anchor.hash === focused)?.focus();
  }
  async function keepFresh() {
    for (await pause(REFRESH_MS); !signal.aborted; await pause(REFRESH_MS)) {
      try {
        if (!document.hidden) await refresh();
      } catch (problem) {
        if (!problem.passing) return;
      }
    }
  }
  await refresh();
  keepFresh();
  return [heading("Jobs", "Training, refinement and comparisons, newest first."), list];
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
