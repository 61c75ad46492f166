// What a version can be saved as. Only what the service would grant is offered.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { count } from "../../format.js";
import { action } from "../../forms.js";
import { hasFactors, hasValues } from "../../scores.js";
import { card } from "../../widgets.js";

// Each is one less than a sheet's limit, to leave room for the header and the ids.
const [SHEET_ROWS, SHEET_COLUMNS] = [2 ** 20 - 1, 2 ** 14 - 1];

/** Returns the formats in which the completed table can be downloaded, and a remark about it. */
function completing({ imported, rows, columns, ...version }, limits) {
  const [cells, most] = [rows * columns, limits.max_completed_cells];
  // A table's completed matrix would have a column for each level, whereas a fill keeps the file's layout.
  if (!hasValues(version) || version.table) return [[], null];
  if (imported) return [[], "An imported version has no entries, so it has no completed table."];
  if (cells > most)
    return [
      [],
      `The completed table would have ${count(cells)} cells; the limit A2BAS_MAX_COMPLETED_CELLS is ${count(most)}.`,
    ];
  const remark = "The completed table has your entries as they were, and every blank filled.";
  if (rows > SHEET_ROWS || columns > SHEET_COLUMNS) return [["csv"], `${remark} It is too large for Excel.`];
  return [["csv", "xlsx"], remark];
}

export function saving(version, limits) {
  const [{ model }, outcome] = [version, html("div.stack")];
  const saver = (label, route, file, query) =>
    action("button", label, outcome, () =>
      api.download(`v1/models/${model}/${route}`, { ...query, version: version.version }, file),
    );
  const [formats, remark] = completing(version, limits);
  const buttons = html(
    "div.row",
    formats.map((format) =>
      saver(`Completed table (.${format})`, "completed", `${model}-completed.${format}`, { format }),
    ),
    version.ranking && saver("Every row's list (.csv)", "recommendations", `${model}-recommendations.csv`),
    hasFactors(version) &&
      ["rows", "columns"].map((side) =>
        saver(`Factors of ${side} (.csv)`, "factors", `${model}-${side}-factors.csv`, { side }),
      ),
    saver("The model (.npz)", "export", `${model}.npz`),
  );
  return card({ title: "Download", remark }, buttons, outcome);
}
