// Storing a file's entries in a matrix, and remembering the file, to read it again or to fill it in.

import * as api from "../api.js";
import { html } from "../dom.js";
import { count, plural } from "../format.js";
import { action, confirmed } from "../forms.js";
import { go } from "../navigation.js";
import { link, notice } from "../widgets.js";

/** Of files that come together, only the first replaces or corrects. */
export const ADDING = { mode: "append" };

const lastFiles = new Map();

export const entries = (amount) => plural(amount, "entry", "entries");

/** Whether a matrix came from a file with a line for each row. */
export const isWide = ({ kind, read_as: readAs }) => kind === "table" || readAs.layout === "grid";

/** The {file, options, created_at, isWide} that this tab last stored under the name. */
export const lastFile = (name) => lastFiles.get(name);

async function store(path, query, file, onProgress) {
  const matrix = await api.upload("POST", path, query, file, onProgress);
  const { name, mode, corrects, on_repeat, ...options } = query;
  lastFiles.set(matrix.name, { file, options, created_at: matrix.created_at, isWide: isWide(matrix) });
  return matrix;
}

export const create = async (file, options, onProgress) => ({
  matrix: await store("v1/matrices", options, file, onProgress),
});

/** `mode` is append or replace, and `earlier` has the results of the files that came with this one.
    Gives null if the user declines. */
export async function change(name, file, options, onProgress, earlier, isConfirmed = false) {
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
  const send = (more) => store(`${path}/entries`, { ...query, ...more }, file, onProgress);
  const matrix = await send({ on_repeat: "error" }).catch(async (problem) => {
    if (problem.code !== "repeated_file") throw problem;
    const consequence = "Its lines may then count twice, or overwrite what came after them.";
    return (await confirmed(`${file.name} is in ${name} already`, "Add it again", consequence)) && send();
  });
  if (!matrix) return null;
  // The service keeps only a few revisions, and those of many files would push out the one before them all.
  // One that a model needs is refused, and stays.
  const spare = earlier.at(-2);
  if (spare?.before) await api.remove(`${path}/revisions/${spare.matrix.revision}`).catch(() => {});
  return { before, matrix, origin: earlier[0]?.before, files: earlier.length + 1 };
}

export async function revert({ name, revision, entries: amount }) {
  const path = `v1/matrices/${name}`;
  const before = await api.get(path);
  const consequence = `It has ${entries(amount)}, and the matrix now has ${count(before.entries)}. You can undo this.`;
  if (!(await confirmed(`Revert to revision ${revision}?`, "Revert", consequence))) return;
  go(`matrices/${name}`, describe({ before, matrix: await api.post(`${path}/revert`, { revision }) }));
}

export function describe({ before, matrix, origin, files }) {
  const [name, now] = [link(`matrices/${matrix.name}`, matrix.name), entries(matrix.entries)];
  if (!before) return notice("info", "Stored", name, ` has ${now}.`);
  if (origin) {
    const outcome = html("span");
    const undo = action("button", "Undo them all", outcome, () => revert(origin));
    const growth = ` had ${entries(origin.entries)}, and now has ${count(matrix.entries)}. `;
    return notice("info", `Stored ${plural(files, "file")}`, name, growth, undo, outcome);
  }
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
    matrix.added_to ? "Corrected" : "Added",
    `${count(matrix.added)} new, and ${count(matrix.overwritten)} ${met}. `,
    name,
    ` now has ${now}.`,
  );
}
