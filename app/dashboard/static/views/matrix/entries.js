// Changing a matrix: adding a file, replacing its entries, reading its file again, and going back.

import { alternatives } from "../../advice.js";
import * as api from "../../api.js";
import { html } from "../../dom.js";
import { fileUploader } from "../../files/uploader.js";
import { ENTRY_OPTIONS, withAdvice } from "../../files/options.js";
import { change, describe, entries, lastFile } from "../../files/storing.js";
import { count, when, words } from "../../format.js";
import { action, choices, confirmed } from "../../forms.js";
import { go } from "../../navigation.js";
import { badge, card, table } from "../../widgets.js";
import { optionsOf } from "./reading.js";

const wasAdded = ({ change, read_as: readAs }) => change === "append" && Boolean(readAs.format);

export function changing(signal, matrix, previous) {
  const { name } = matrix;
  const page = `matrices/${name}`;
  const modes = [
    { value: "append", title: "Add", remark: `to its ${entries(matrix.entries)}` },
    { value: "replace", title: "Replace", remark: `all ${entries(matrix.entries)}` },
    wasAdded(matrix) && { value: "redo", title: "Correct", remark: "the file that was added last" },
  ];
  const uploader = fileUploader(
    signal,
    {
      place: `entries of ${name}`,
      page,
      options: ENTRY_OPTIONS,
      send: (file, options, onProgress) =>
        options.mode === "redo"
          ? redo(matrix, file, options, onProgress)
          : change(name, file, options, onProgress),
      describe,
      done: (result, isAlone) => go(page, isAlone ? describe(result) : null),
    },
    { label: "Add a file", fields: choices("With this file", "mode", modes.filter(Boolean), "append") },
  );
  function apply(advice) {
    const { file, options } = rereading(matrix, previous, advice);
    uploader.resend(file, options);
  }
  function prepare(advice) {
    uploader.write(rereading(matrix, previous, advice).options);
    uploader.form.dataset.wanted = "";
  }
  const remark = "Each change makes a revision. Models stay as they are until they are updated.";
  return {
    card: card({ title: "Add or replace entries", remark }, uploader.form),
    adviceTarget: { verb: "Read again with", options: uploader.options, apply },
    prepare,
  };
}

/** The file that advice is about, if this tab still holds it, and the options that take the advice. */
function rereading(matrix, previous, advice) {
  const earlier = previous?.warnings.flatMap(({ detail }) => alternatives(detail)) ?? [];
  // A warning that was there before the last file was added is not about that file.
  const isOlder = matrix.change === "append" && earlier.map(String).includes(String(advice));
  const last = lastFile(matrix.name);
  const held = !isOlder && last?.created_at === matrix.created_at ? last : null;
  const options =
    held && matrix.kind !== "table" ? held.options : optionsOf(isOlder ? previous : matrix, advice);
  const mode = wasAdded(matrix) && !isOlder ? "redo" : "replace";
  return { file: held?.file, options: withAdvice({ ...options, mode }, advice) };
}

/** Undo the append that made this revision, and append the file in its place. */
async function redo({ name, revision, fingerprint }, file, options, onProgress) {
  const path = `v1/matrices/${name}`;
  if ((await api.get(path)).fingerprint !== fingerprint)
    throw new Error("The matrix has changed since this page was loaded, so nothing was done. Reload it.");
  await api.post(`${path}/revert`, { revision: revision - 1 });
  try {
    return await change(name, file, { ...options, mode: "append" }, onProgress);
  } catch (problem) {
    await api.post(`${path}/revert`, { revision });
    throw problem;
  }
}

export function revisions(matrix, history) {
  if (history.length < 2) return null;
  const [path, outcome] = [`v1/matrices/${matrix.name}`, html("div.stack")];
  async function revert({ revision, entries: amount }) {
    const before = await api.get(path);
    const consequence = `It has ${entries(amount)}, and the matrix now has ${count(before.entries)}. You can undo this.`;
    if (!(await confirmed(`Revert to revision ${revision}?`, "Revert", consequence))) return;
    go(
      `matrices/${matrix.name}`,
      describe({ before, matrix: await api.post(`${path}/revert`, { revision }) }),
    );
  }
  const columns = [
    ["Revision", (one) => html("strong", one.revision)],
    ["Change", changeText, ".text"],
    ["Entries", (one) => count(one.entries), ".end"],
    ["Stored", (one) => when(one.created_at), ".soft.wide-only"],
    [
      html("span.unseen", "Actions"),
      (one) =>
        one === history.at(-1) ? badge("newest") : action("button", "Revert", outcome, () => revert(one)),
      ".end",
    ],
  ];
  return card({ title: "Revisions" }, outcome, table("Revisions", columns, history.toReversed()));
}

function changeText({ change, added, removed, reverted_to: old }) {
  if (added != null) return `Added ${count(added)}`;
  if (removed) return `Removed ${count(removed.entries)}`;
  return old ? `Back to ${old}` : words(change);
}
