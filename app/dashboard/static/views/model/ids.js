// A row and a column to start the forms with. The API lists no ids, but it ranks them for an unknown id.

import * as api from "../../api.js";

const LONGEST_LIST = 500;

export async function someIds(version, limits) {
  const pick = (side) => typical(version, side, Math.min(LONGEST_LIST, limits.max_n)).catch(() => "");
  const [row, column] = await Promise.all(["row", "column"].map(pick));
  return { row, column };
}

/** The middle of a truncated list is still near the top, so raise `min_entries` until the whole list fits. */
async function typical({ model, version, trained_entries: entries, ...sizes }, side, n) {
  const query = { [side === "row" ? "column" : "row"]: `stranger ${Math.random()}`, n, version };
  let listed = [];
  for (let least = Math.floor(entries / sizes[`${side}s`]); ; least = 2 * least + 1) {
    const { items } = await api.post(`v1/models/${model}/recommend`, { ...query, min_entries: least });
    if (items.length) listed = items;
    if (items.length < n) return listed[Math.floor(listed.length / 2)]?.id;
  }
}
