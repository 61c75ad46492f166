// Storing a file's entries in a matrix, and remembering the file, to read it again or to fill it in.

import * as api from "../api.js";
import { count, plural } from "../format.js";
import { confirmed } from "../forms.js";
import { link, notice } from "../widgets.js";

const lastFiles = new Map();

export const entries = (amount) => plural(amount, "entry", "entries");

/** The {file, options, created_at} that this tab last stored under the name. */
export const lastFile = (name) => lastFiles.get(name);

async function store(path, query, file, onProgress) {
  const matrix = await api.upload("POST", path, query, file, onProgress);
  const { name, mode, ...options } = query;
  lastFiles.set(matrix.name, { file, options, created_at: matrix.created_at });
  return matrix;
}

export const create = async (file, options, onProgress) => ({
  matrix: await store("v1/matrices", options, file, onProgress),
});

/** `mode` is append or replace. Gives null if the user declines. */
export async function change(name, file, options, onProgress, isConfirmed = false) {
  const path = `v1/matrices/${name}`;
  const before = await api.get(path);
  const held = lastFile(name);
  const isSameFile = held?.file === file && held.created_at === before.created_at;
  if (options.mode === "replace" && !isConfirmed && !(isSameFile && before.change !== "append")) {
    const consequence = `Only the entries of ${file.name} will be left. You can revert this.`;
    if (!(await confirmed(`Replace all ${entries(before.entries)} of ${name}?`, "Replace", consequence)))
      return null;
  }
  const query = { ...(before.kind === "table" && { layout: "table" }), ...options };
  return { before, matrix: await store(`${path}/entries`, query, file, onProgress) };
}

export function describe({ before, matrix }) {
  const [name, now] = [link(`matrices/${matrix.name}`, matrix.name), entries(matrix.entries)];
  if (!before) return notice("info", "Stored", name, ` has ${now}.`);
  if (matrix.added == null) {
    const title = matrix.change === "revert" ? "Reverted" : "Replaced";
    return notice(
      "info",
      title,
      name,
      ` had ${entries(before.entries)}, and now has ${count(matrix.entries)}.`,
    );
  }
  const met = matrix.kind === "interactions" ? "counted again" : "overwritten";
  return notice(
    "info",
    "Added",
    `${count(matrix.added)} new, and ${count(matrix.overwritten)} ${met}. `,
    name,
    ` now has ${now}.`,
  );
}
