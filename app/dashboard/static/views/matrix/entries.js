// Changing a matrix: adding a file, replacing its entries, reading its file again, and going back.

import { alternatives } from "../../advice.js";
import { html } from "../../dom.js";
import { fileUploader } from "../../files/uploader.js";
import { ENTRY_OPTIONS, withAdvice } from "../../files/options.js";
import { ADDING, change, describe, entries, lastFile, revert } from "../../files/storing.js";
import { count, plural, when, words } from "../../format.js";
import { action, choices } from "../../forms.js";
import { go } from "../../navigation.js";
import { badge, card, table } from "../../widgets.js";
import { optionsOf } from "./reading.js";

const wasAdded = ({ change, events }) => change === "append" && !events;

export function changing(signal, matrix, history) {
  const { name } = matrix;
  const previous = history.find(({ revision }) => revision === (matrix.added_to ?? matrix.revision - 1));
  const page = `matrices/${name}`;
  const modes = [
    { value: "append", title: "Add", remark: `to its ${entries(matrix.entries)}` },
    { value: "replace", title: "Replace", remark: `all ${entries(matrix.entries)}` },
    wasAdded(matrix) &&
      previous && { value: "redo", title: "Correct", remark: "the file that was added last" },
  ];
  const correcting = { ...ADDING, corrects: matrix.revision };
  const uploader = fileUploader(
    signal,
    {
      place: `entries of ${name}`,
      page,
      options: ENTRY_OPTIONS,
      onward: ADDING,
      send: (file, options, ...rest) =>
        change(name, file, { ...options, ...(options.mode === "redo" && correcting) }, ...rest),
      describe,
      done: (result) => go(page, describe(result)),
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

export function revisions(history) {
  if (history.length < 2) return null;
  const outcome = html("div.stack");
  function gapBefore(one) {
    const gone = one.revision - history[history.indexOf(one) - 1]?.revision - 1;
    return gone > 0 && html("span.soft", `, after ${plural(gone, "more change")}`);
  }
  const columns = [
    ["Revision", (one) => html("strong", one.revision)],
    ["Change", (one) => [changeText(one), gapBefore(one)], ".text"],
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

function changeText({ change, added, added_to: base, removed, reverted_to: old }) {
  if (added != null) return `Added ${count(added)}${base ? ` to revision ${base}` : ""}`;
  if (removed) return `Removed ${count(removed.entries)}`;
  return old ? `Back to ${old}` : words(change);
}
