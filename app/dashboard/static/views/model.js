// One model: its versions against the baseline, and what can be done with the live one.

import { algorithms, METRICS } from "../algorithms.js";
import * as api from "../api.js";
import { fill, html } from "../dom.js";
import { algorithmName, count, error, plural, when } from "../format.js";
import { gainText, measured, ranked, scoreItems } from "../scores.js";
import {
  action,
  badge,
  card,
  empty,
  form,
  go,
  heading,
  link,
  modal,
  select,
  stats,
  table,
} from "../widgets.js";
import { predicting, recommending, someIds } from "./queries.js";

// A version of interactions is a ranker alone, and so has the ranker's name for its algorithm.
const hasValues = ({ algorithm, ranking }) => algorithm !== ranking?.algorithm;

export async function modelView(signal, name) {
  const path = `v1/models/${name}`;
  const load = () => api.all(`${path}/versions`, {}, signal);
  const [versions, { refiners }] = await Promise.all([load(), algorithms()]);
  const outcome = html("div.stack");
  const drop = action("button.danger", "Delete", outcome, async () => {
    if (
      !(await modal(
        `Delete ${name}?`,
        "Delete",
        html("p.soft", "All its versions go, and its jobs are cancelled. Its matrix stays."),
      ))
    )
      return;
    await api.remove(path);
    go("models");
  });
  const shown = versions.find((version) => version.live) ?? versions.at(-1);
  if (!shown) {
    const none = empty("No versions yet", "One appears when a training ", link("jobs", "job"), " succeeds.");
    return [heading(name, "Model", drop), outcome, html("div.card", none)];
  }

  const summary = html("div.stack");
  const listing = html("div.stack", { tabindex: -1 });
  const refusal = html("div.stack");
  const uses = html("div.stack");
  const ids = await someIds(path, shown.version);
  const setLive = (label, version, pinned) =>
    action("button", label, refusal, async () => {
      await api.put(`${path}/live`, { version, pinned });
      show(await load());
      listing.focus();
    });
  function show(items) {
    const live = items.find((version) => version.live);
    fill(
      summary,
      live &&
        stats([["Live version", String(live.version), algorithmName(live.algorithm)], ...scoreItems(live)]),
    );
    fill(listing, versionsTable(items.toReversed(), live, setLive));
    if (!live) fill(uses, html("div.card", empty("No version is live", "Promote one to try it.")));
    // Made anew, so that no answer from the version before stays on the page.
    else
      fill(
        uses,
        html(
          "div.columns",
          hasValues(live) && html("div.stack", predicting(path, ids), refining(path, refiners)),
          html("div.stack", recommending(path, ids, live, hasValues(live)), saving(path, name, live)),
        ),
      );
  }
  show(versions);

  const source = shown.matrix ? [", from the matrix ", link(`matrices/${shown.matrix}`, shown.matrix)] : "";
  const remark = [
    versions.some(hasValues) && "The baseline is the mean plus a bias for each row and column. ",
    versions.some(ranked) && "NDCG scores the ranker's lists; higher is better. ",
    "No job replaces a pinned version.",
  ];
  return [
    heading(
      name,
      [`Model of ${plural(shown.rows, "row")} and ${plural(shown.columns, "column")}`, source],
      drop,
    ),
    outcome,
    summary,
    card({ title: "Versions", remark }, refusal, listing),
    uses,
  ];
}

function versionsTable(versions, live, setLive) {
  const widest = Math.max(...versions.map((version) => Math.abs(measured(version)?.gain ?? 0))) || 1;
  const against = (version) => {
    const gain = measured(version)?.gain;
    const [bar, text] = [html("span"), gainText(measured(version) ?? {})];
    bar.style.width = `${(100 * Math.abs(gain ?? 0)) / widest}%`;
    return html("div.row", html(`span.gain.wide-only.${gain < 0 ? "worse" : "good"}`, bar), text);
  };
  const change = ({ version, pinned }) => {
    if (version === live?.version) return setLive(pinned ? "Unpin" : "Pin", version, !pinned);
    // A rollback is pinned, or the next training would undo it.
    return version < live?.version ? setLive("Roll back", version, true) : setLive("Promote", version, false);
  };
  const made = ({ algorithm, parent, imported }) => [
    algorithmName(algorithm),
    html("span.soft", imported ? ", imported" : parent && ` from ${parent}`),
  ];
  const errors = [
    ["RMSE", (version) => error(measured(version)?.ours.rmse), ".end"],
    ["MAE", (version) => error(measured(version)?.ours.mae), ".end.wide-only"],
    versions.some((version) => measured(version)?.ours.relative != null) && [
      "Relative",
      (version) => error(measured(version)?.ours.relative),
      ".end.wide-only",
    ],
    ["Baseline RMSE", (version) => error(measured(version)?.theirs.rmse), ".end.soft.wide-only"],
    ["Against it", against],
  ];
  const lists = [
    ["NDCG", (version) => error(ranked(version)?.ours.ndcg), ".end"],
    ["Popular NDCG", (version) => error(ranked(version)?.theirs.ndcg), ".end.soft.wide-only"],
  ];
  const columns = [
    [
      "Version",
      (version) =>
        html(
          "div.row",
          html("strong", count(version.version)),
          version.live && badge("live"),
          version.pinned && version.live && badge("pinned"),
        ),
    ],
    ["Made by", made, ".wide-only"],
    ...(versions.some(hasValues) ? errors : []),
    ...(versions.some(ranked) ? lists : []),
    [
      "Made",
      (version) =>
        version.job ? link(`jobs/${version.job}`, when(version.created_at)) : when(version.created_at),
      ".wide-only",
    ],
    [html("span.unseen", "Actions"), change, ".end"],
  ];
  return table("Versions", columns, versions);
}

function refining(path, refiners) {
  const fields = html(
    "div.fields",
    select("Refine with", "algorithm", refiners),
    select("To lower", "metric", METRICS),
  );
  const start = async (recipe) => go(`jobs/${(await api.post(`${path}/refine`, recipe)).id}`);
  return card(
    { title: "Refine", remark: "Makes a new version only if it lowers the validation error." },
    form("Refine", fields, start),
  );
}

function saving(path, name, version) {
  const outcome = html("div.stack");
  const completed = (label, format) =>
    action("button", label, outcome, () =>
      api.download(`${path}/completed`, { format }, `${name}-completed.${format}`),
    );
  const factors = action("button", "Factors (.npz)", outcome, () =>
    api.download(`${path}/export`, {}, `${name}.npz`),
  );
  const lists = action("button", "Every row's list (.csv)", outcome, () =>
    api.download(`${path}/recommendations`, {}, `${name}-recommendations.csv`),
  );
  const remark =
    hasValues(version) && "The completed table has your entries as they were, and every blank filled.";
  const tables = hasValues(version) && [
    completed("Completed table (.csv)", "csv"),
    completed("Completed table (.xlsx)", "xlsx"),
  ];
  const buttons = html("div.row", tables, version.ranking && lists, factors);
  return card({ title: "Download", remark }, buttons, outcome);
}
