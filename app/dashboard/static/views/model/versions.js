// A model's versions side by side, on one part of the held-out entries at a time.

import { fill, html } from "../../dom.js";
import { algorithmName, count, error, when, words } from "../../format.js";
import { action, select } from "../../forms.js";
import { fieldsGained, gainText, hasValues, measured, PARTS, ranked } from "../../scores.js";
import { badge, card, link, table } from "../../widgets.js";

/** `setLive(version, pinned)` makes a version live, and returns the message to show. */
export function versionsCard(setLive) {
  const [remark, outcome, listing] = [html("span"), html("div.stack"), html("div", { tabindex: -1 })];
  const parts = select(
    "Figures on",
    "part",
    PARTS.map((part) => [part, `${words(part)} entries`]),
  );
  const element = card({ title: "Versions", remark, tools: parts }, outcome, listing);
  const chooser = parts.querySelector("select");
  let [versions, isChosen] = [[], false];
  const change = (label, version, pinned) =>
    action("button", label, outcome, () => setLive(version, pinned).finally(() => listing.focus()));

  function show(given) {
    versions = given;
    const having = (part) => versions.filter((one) => measured(one, [part]) || ranked(one, [part])).length;
    if (!isChosen) chooser.value = having("validation") > having("test") ? "validation" : "test";
    element.hidden = !versions.length;
    parts.hidden = !versions.some(hasErrors) && !versions.some((one) => one.ranking);
    fill(
      remark,
      versions.some(hasErrors) && "The baseline is the mean plus a bias for each row and column. ",
      versions.some((one) => one.ranking) && "NDCG scores lists; higher is better. ",
      "No job replaces a pinned version.",
    );
    fill(listing, versionsTable(versions.toReversed(), chooser.value, change));
  }
  chooser.onchange = () => {
    isChosen = true;
    show(versions);
  };
  return { card: element, show };
}

const hasErrors = (version) => hasValues(version) && !version.table;

function versionsTable(versions, part, change) {
  const live = versions.find((version) => version.live);
  const number = ({ version, live, pinned }) =>
    html("div.row.badges", html("strong", count(version)), live && badge("live"), pinned && badge("pinned"));
  const madeBy = ({ algorithm, table, parent, imported, recipe }) => [
    algorithmName(table?.method === "mixture" ? table.method : algorithm),
    html(
      "span.soft",
      imported ? ", imported" : parent && ` from ${parent}`,
      recipe.split.by === "time" && ", split by time",
    ),
  ];
  const made = ({ job, created_at: time }) => (job ? link(`jobs/${job}`, when(time)) : when(time));
  const button = ({ version, pinned }) => {
    if (version === live?.version) return change(pinned ? "Unpin" : "Pin", version, !pinned);
    // A rollback is pinned, since otherwise the next training would undo it.
    return version < live?.version ? change("Roll back", version, true) : change("Promote", version, false);
  };
  const showsErrors = versions.some(hasErrors);
  const columns = [
    ["Version", number],
    ["Made by", madeBy, ".wide-only"],
    ...(showsErrors ? errorColumns(versions, part) : []),
    ...(versions.some((one) => one.ranking) ? listColumns(part, showsErrors) : []),
    versions.some((one) => one.table) && [
      "Better than the mean",
      (one) => (one.table ? fieldsGained(one.table) : "–"),
      ".end",
    ],
    ["Made", made, ".wide-only"],
    [html("span.unseen", "Actions"), button, ".end"],
  ];
  return table("Versions", columns, versions);
}

function errorColumns(versions, part) {
  const of = (version) => measured(version, [part]);
  const ours = (metric) => (version) => error(of(version)?.ours[metric]);
  return [
    [`${words(part)} RMSE`, ours("rmse"), ".end"],
    [`${words(part)} MAE`, ours("mae"), ".end.wide-only"],
    versions.some((version) => of(version)?.ours.relative != null) && [
      "Relative",
      ours("relative"),
      ".end.wide-only",
    ],
    ["Baseline RMSE", (version) => error(of(version)?.theirs.rmse), ".end.soft.wide-only"],
    ["Against it", (version) => gainText(of(version) ?? {}), ".end.wrapping"],
  ];
}

function listColumns(part, isCrowded) {
  const ndcg = (whose) => (version) => error(ranked(version, [part])?.[whose].ndcg);
  const room = isCrowded ? ".wide-only" : "";
  return [
    [`${words(part)} NDCG`, ndcg("ours"), `.end${room}`],
    ["Popular NDCG", ndcg("theirs"), `.end.soft${room}`],
  ];
}
