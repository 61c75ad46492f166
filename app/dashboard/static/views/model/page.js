// One model, kept up to date: its versions against the baseline, and what can be done with the live one.

import { recipeChoices } from "../../recipe.js";
import * as api from "../../api.js";
import { fill, html } from "../../dom.js";
import { algorithmName, plural } from "../../format.js";
import { action, confirmed } from "../../forms.js";
import { go } from "../../navigation.js";
import { hasValues, scoreItems } from "../../scores.js";
import { watch } from "../../watch.js";
import { empty, heading, link, notice, stats } from "../../widgets.js";
import { saving } from "./downloads.js";
import { fieldErrors, filling } from "./filling.js";
import { someIds } from "./ids.js";
import { following, refining } from "./improving.js";
import { listing } from "./lists.js";
import { predicting } from "./predict.js";
import { versionsCard } from "./versions.js";

const standing = (model) => `${model.live_version} ${model.pinned}`;

export async function modelView(signal, name) {
  const path = `v1/models/${name}`;
  const [outcome, trouble, summary, uses] = Array.from({ length: 4 }, () => html("div.stack"));
  const [origin, history] = [html("span"), versionsCard(setLive)];
  let [model, usesOf, polled, isGoing] = [null, null, null, false];

  async function refresh(requests) {
    const now = await api.get(path, {}, requests);
    if (JSON.stringify(now) === JSON.stringify(model)) return;
    const versions = await api.all(`${path}/versions`, {}, requests);
    const live = versions.find((version) => version.live);
    // Made anew for each live version, so that no answer or id of the one before stays on the page.
    const wanted = `${now.created_at} ${now.matrix} ${live?.version} ${versions.length > 0}`;
    if (wanted !== usesOf) fill(uses, live ? await usesFor(signal, now, live) : nothingLive(versions));
    [model, usesOf] = [now, wanted];
    fill(origin, originText(model, live ?? versions.at(-1)));
    fill(
      summary,
      live &&
        stats([
          ["Live version", String(live.version), algorithmName(live.table?.method ?? live.algorithm)],
          ...scoreItems(live),
        ]),
    );
    history.show(versions);
  }

  /** A button's meaning depends on the live version, so check that it is still the one that was shown. */
  async function setLive(version, pinned) {
    const seen = standing(model);
    await refresh(signal);
    if (standing(model) !== seen)
      return notice(
        "warning",
        "Nothing was changed",
        `The model changed meanwhile, and version ${model.live_version} is live.`,
      );
    await api.put(`${path}/live`, { version, pinned });
    await refresh(signal);
  }

  async function drop() {
    const consequence = "All its versions go, and its jobs are cancelled. Its matrix stays.";
    if (!(await confirmed(`Delete ${name}?`, "Delete", consequence))) return;
    // A poll that met the deletion would report the model as missing.
    isGoing = true;
    await Promise.allSettled([polled]);
    await api.remove(path).catch((problem) => {
      isGoing = false;
      throw problem;
    });
    go("models");
  }

  await refresh(signal);
  watch(signal, trouble, (requests) => !isGoing && (polled = refresh(requests)));
  return [
    heading(name, origin, action("button.danger", "Delete", outcome, drop)),
    trouble,
    outcome,
    summary,
    history.card,
    uses,
  ];
}

function originText({ matrix }, version) {
  if (!version) return "Model";
  const size = `Model of ${plural(version.rows, "row")} and ${plural(version.columns, "column")}`;
  if (matrix) return [size, ", from the matrix ", link(`matrices/${matrix}`, matrix)];
  return version.imported
    ? `${size}, imported`
    : `${size}, from the matrix ${version.matrix}, which was deleted`;
}

function nothingLive(versions) {
  const none = versions.length
    ? empty("No version is live", "Promote one to try it.")
    : empty("No versions yet", "One appears when a training ", link("jobs", "job"), " succeeds.");
  return html("div.card", none);
}

async function usesFor(signal, model, live) {
  const { name, matrix } = model;
  const [limits, offered] = await Promise.all([api.limits(), recipeChoices()]);
  const [ids, source] = await Promise.all([
    !live.table && someIds(live, limits),
    matrix && api.find(`v1/matrices/${matrix}`, {}, signal),
  ]);
  const isTable = Boolean(live.table);
  const fills = isTable || (hasValues(live) && source?.read_as.layout === "grid");
  const cards = [
    fills && filling(signal, name, matrix),
    isTable && fieldErrors(live.table),
    !isTable && hasValues(live) && predicting(name, ids),
    saving(live, limits),
    matrix && following(model),
    matrix && hasValues(live) && live.table?.method !== "mixture" && refining(name, offered),
  ];
  return [!isTable && (await listing(live, matrix, ids, limits, signal)), html("div.columns.pairs", cards)];
}
