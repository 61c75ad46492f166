// The rows and columns that a model knows, and their attributes. The API lists no ids, but it ranks them for
// an unknown one.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { userText } from "../../widgets.js";

const LONGEST_LIST = 500;
const OTHERS_NAMED = 3;
// Labels with such names make poor titles.
const CODES = /zip|code|phone|url|link|image|(^|[\W_])(id|sku|isbn)$/i;

/** `attributes` are the outlines that its answers go by, for `rows` and `columns`. */
export function catalogueOf(version, attributes, limits) {
  const n = Math.min(LONGEST_LIST, limits.max_n);
  let isReadKey = false;

  const outlines = (side) => attributes[`${side}s`] ?? [];
  const visible = (side) => outlines(side).filter((field) => !isReadKey || side === "column" || field.public);
  function titleOf(side) {
    const fields = visible(side).filter(({ kind }) => kind === "label" || kind === "category");
    const named = fields.find(({ name }) => /^(title|name)$/i.test(name));
    return (named ?? fields.find(({ name, kind }) => kind === "label" && !CODES.test(name)))?.name;
  }

  /** A page cannot tell a read key from a write key until it is refused a private attribute. */
  const allowed = (work) =>
    work().catch((problem) => {
      if (problem.code !== "private_attribute") throw problem;
      isReadKey = true;
      return work();
    });

  async function items(side, query) {
    const stranger = side === "row" && { column: `stranger ${Math.random()}` };
    return (await api.post(`v1/models/${version.model}/recommend`, { ...stranger, n, ...query })).items;
  }

  /** The middle of a truncated list is still near the top, so raise `min_entries` until the whole list fits. */
  async function typical(side) {
    let listed = [];
    for (let least = Math.floor(version.trained_entries / version[`${side}s`]); ; least = 2 * least + 1) {
      const found = await items(side, { min_entries: least });
      if (found.length) listed = found;
      if (found.length < n) return listed[Math.floor(listed.length / 2)]?.id;
    }
  }

  /** Take a text for an id or, if there is none such, for words of a title. The shortest title fits best. */
  async function identify(side, text) {
    const field = titleOf(side);
    const include = field ? [field] : [];
    let found = await items(side, { candidates: [text], include });
    if (!found.length && field && /[\p{L}\p{N}]/u.test(text))
      found = await items(side, { where: { [field]: { contains: text } }, include });
    const [best, ...others] = found
      .map(({ id, attributes }) => ({ id, title: attributes?.[field] }))
      .toSorted((a, b) => a.title.length - b.title.length);
    return { id: text, ...best, others, isKnown: Boolean(best) };
  }

  return {
    outlines,
    visible,
    titleOf,
    allowed,
    items,
    typical: (side) => typical(side).catch(() => ""),
    identify: (side, text) => allowed(() => identify(side, text)),
  };
}

/** Show what `identify` found. */
export function identified({ id, title }) {
  return [
    html("strong", userText(title ?? id)),
    title != null && html("span.soft", " (id ", userText(id), ")"),
  ];
}

export function otherMatches({ others }) {
  const named = others
    .slice(0, OTHERS_NAMED)
    .map((one, i) => [i > 0 && "; ", userText(`${one.title} (id ${one.id})`)]);
  return (
    named.length > 0 &&
    html("p.soft.small", "Also matching: ", named, others.length > named.length && "; and more")
  );
}
