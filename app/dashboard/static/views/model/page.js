// One model, kept up to date: its versions against the baseline, and what can be done with the live one.

import { recipeChoices } from "../../recipe.js";
import * as api from "../../api.js";
import { fill, html } from "../../dom.js";
import { redraft } from "../../drafts.js";
import { algorithmName, plural } from "../../format.js";
import { action, confirmed } from "../../forms.js";
import { go } from "../../navigation.js";
import { hasFactors, hasValues, scoreItems } from "../../scores.js";
import { watch } from "../../watch.js";
import { empty, heading, link, notice, stats } from "../../widgets.js";
import { catalogueOf } from "./catalogue.js";
import { saving } from "./downloads.js";
import { fieldErrors, filling } from "./filling.js";
import { following, refining } from "./improving.js";
import { listing } from "./lists.js";
import { mapping } from "./map.js";
import { predicting } from "./predict.js";
import { versionsCard } from "./versions.js";

const standing = (model) => `${model.live_version} ${model.pinned}`;

export async function modelView(signal, name) {
  const path = `v1/models/${name}`;
  const [outcome, trouble, summary, uses] = Array.from({ length: 4 }, () => html("div.stack"));
  const [origin, history] = [html("span"), versionsCard(setLive)];
  let [model, shown, usesOf, queue, isGone] = [null, null, null, Promise.resolve(), false];
  // Polls and changes take turns, so that none meets another half way, and no older answer replaces a newer.
  const inTurn = (work) => (queue = queue.catch(() => {}).then(work));
  const refresh = (requests = signal) => inTurn(() => isGone || load(requests));
  const follower = following(name, (change) => inTurn(change).then(() => refresh()));

  async function load(requests) {
    const now = await api.get(path, {}, requests);
    const state = now.follow && (await api.find(`${path}/follow`, {}, requests));
    follower.show(now, state);
    const found = JSON.stringify([now, state?.attributes]);
    if (found === shown) return;
    const versions = await api.all(`${path}/versions`, {}, requests);
    const live = versions.find((version) => version.live);
    const attributes = state?.attributes ?? live?.attributes;
    // Made anew for each live version and each catalogue, so that no answer or field of the last one stays.
    const wanted = JSON.stringify([
      now.created_at,
      now.matrix,
      live?.version,
      versions.length > 0,
      attributes,
    ]);
    if (wanted !== usesOf) {
      const cards = live
        ? await usesFor(signal, now, live, attributes, follower, refresh)
        : () => nothingLive(versions);
      if (signal.aborted) return;
      redraft(uses, () => fill(uses, cards()));
    }
    [model, shown, usesOf] = [now, found, wanted];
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
    await refresh();
    if (standing(model) !== seen)
      return notice(
        "warning",
        "Nothing was changed",
        `The model changed meanwhile, and version ${model.live_version} is live.`,
      );
    await api.put(`${path}/live`, { version, pinned });
    await refresh();
  }

  async function drop() {
    const consequence = "All its versions go, and its jobs are cancelled. Its matrix stays.";
    if (!(await confirmed(`Delete ${name}?`, "Delete", consequence))) return;
    await inTurn(() => api.remove(path).then(() => (isGone = true)));
    go("models");
  }

  await refresh();
  watch(signal, trouble, refresh);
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

/** Returns what makes the cards. The follower's is in use until then, so it must not be moved sooner. */
async function usesFor(signal, { name, matrix }, version, attributes, follower, recheck) {
  const [limits, offered] = await Promise.all([api.limits(), recipeChoices()]);
  const [isTable, catalogue] = [Boolean(version.table), catalogueOf(version, attributes, limits)];
  const [row, column] = isTable ? [] : await Promise.all(["row", "column"].map(catalogue.typical));
  const live = { version, matrix, catalogue, ids: { row, column }, limits, recheck };
  const lists = !isTable && (await listing(live, signal));
  const cards = () => [
    !isTable && hasValues(version) && predicting(live),
    hasValues(version) && filling(signal, name, matrix, isTable),
    isTable && fieldErrors(version.table),
    saving(version, limits),
    matrix && follower.card,
    matrix && hasValues(version) && version.table?.method !== "mixture" && refining(name, offered),
  ];
  return () => [lists, html("div.columns.pairs", cards()), hasFactors(version) && mapping(live)];
}
