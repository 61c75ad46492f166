// Warnings and refusals advise `option=value`. This turns such advice into buttons, for any option.

import { html } from "./dom.js";
import { button } from "./forms.js";

const ADVICE = /`([a-z_]+=[^`]*)`|`([a-z_]+)` set to "([^"]*)"/g;
const TOGETHER = /^,? ?(and|with)? ?$/;

/** Each alternative is a list of [option, value]. Advice that "and" or a comma joins is one alternative. */
export function alternatives(text) {
  const found = [];
  let end = null;
  for (const match of text.matchAll(ADVICE)) {
    const given = match[1]?.split(/&(?=[a-z_]+=)/) ?? [`${match[2]}=${match[3]}`];
    const pairs = given.map((one) => one.split(/=(.*)/s, 2));
    if (end !== null && TOGETHER.test(text.slice(end, match.index))) found.at(-1).push(...pairs);
    else found.push(pairs);
    end = match.index + match[0].length;
  }
  return found;
}

/** Make buttons for a text's advice. Each goes to the first {verb, options, apply} with its options. */
export const remedies =
  (...targets) =>
  (text) => {
    const buttons = alternatives(text).flatMap((pairs) => {
      const target = targets.find(({ options }) => pairs.every(([name]) => options.includes(name)));
      const label = pairs.map((pair) => pair.join("=")).join(", ");
      return target ? button("button", `${target.verb} ${label}`, () => target.apply(pairs)) : [];
    });
    return buttons.length > 0 && html("span.row.remedies", buttons);
  };
