// A map of the rows or the columns on their two strongest factors, coloured by an attribute.

import * as api from "../../api.js";
import { chart, extent, scale } from "../../chart.js";
import { html, svg } from "../../dom.js";
import { number, plural, words } from "../../format.js";
import { offer, question, select } from "../../forms.js";
import { card, userText } from "../../widgets.js";

const [MOST_POINTS, HEIGHT] = [1000, 440];
const [HUES, SHADES] = [6, 4];
const LABEL = { most: 25, letters: 26, letterWidth: 7, height: 14 };
const SIDES = ["column", "row"];

export function mapping({ version, catalogue, limits }) {
  const sides = select(
    "Map of",
    "side",
    SIDES.map((side) => [side, `${words(side)}s`]),
  );
  const colourable = (side) => catalogue.outlines(side).filter(({ kind }) => kind !== "label");
  const colours = SIDES.map((side) =>
    select("Coloured by", side, [...colourable(side).map(({ name }) => [name, name]), ["", "Nothing"]]),
  );
  const pose = (shown) =>
    SIDES.forEach((side, i) => offer(colours[i], side === shown && colourable(side).length > 0));
  sides.onchange = ({ target }) => pose(target.value);
  pose(SIDES[0]);

  async function draw({ side, [side]: colour }) {
    const query = { side: `${side}s`, limit: Math.min(MOST_POINTS, limits.max_n), version: version.version };
    const points = pointsOf(await api.text(`v1/models/${version.model}/factors`, query));
    const title = catalogue.titleOf(side);
    const include = [title, colour].filter(Boolean);
    const wanted = { candidates: points.map(({ id }) => id), n: points.length, include };
    const items = include.length ? await catalogue.items(side, wanted) : [];
    const attributes = new Map(items.map((item) => [item.id, item.attributes]));
    for (const point of points) {
      const own = attributes.get(point.id);
      Object.assign(point, { name: own?.[title] ?? point.id, values: [own?.[colour] ?? []].flat() });
    }
    const isNumber = colourable(side).find(({ name }) => name === colour)?.kind === "number";
    const groups = colour ? (isNumber ? byRange : byLevel)(points.flatMap(({ values }) => values)) : [];
    // An id with several tags takes the colour of the rarest, which says most about it.
    for (const point of points) point.tone = groups.findLast(({ has }) => point.values.some(has))?.tone;
    const legend = [...groups, ...(colour && points.some(({ tone }) => !tone) ? [{ label: "other" }] : [])];
    const swatch = ({ label, tone = "other" }) => html("span", html(`span.swatch.${tone}`), userText(label));
    const caption = `${plural(points.length, side)}, those with most entries. Factor 1 runs across, and factor 2 up.`;
    return [
      html("div.row.legend.small", legend.map(swatch)),
      scatter(points, colour ? "other" : "trained", caption),
    ];
  }
  const remark = "Those that the model takes to be alike lie close together.";
  return card({ title: "Map", remark }, question("Draw the map", html("div.fields", sides, colours), draw));
}

/** Each line is `id,entries,bias,factor_1,…`. An id may be quoted, or have an apostrophe against spreadsheets. */
function pointsOf(csv) {
  const lines = [...csv.matchAll(/^(?:"((?:[^"]|"")*)"|([^,\n]*)),(.*)$/gm)].slice(1);
  return lines.map(([, quoted, bare, numbers]) => {
    const [, , x, y = 0] = numbers.split(",").map(Number);
    return { id: (bare ?? quoted.replaceAll('""', '"')).replace(/^'(?=[-=+@'])/, ""), x, y };
  });
}

function byLevel(values) {
  const commonest = [...Map.groupBy(values, String)].toSorted((a, b) => b[1].length - a[1].length);
  return commonest
    .slice(0, HUES)
    .map(([label], i) => ({ label, tone: `hue-${i}`, has: (one) => one === label }));
}

/** Ranges with about as many ids each. A date is a text that sorts as a number does. */
function byRange(values) {
  const sorted = values.toSorted((a, b) => (a > b) - (a < b));
  const starts = new Set(
    Array.from({ length: SHADES }, (_, k) => sorted[Math.floor((k * sorted.length) / SHADES)]),
  );
  return [...starts]
    .filter((start) => start != null)
    .map((start, i) => ({
      label: `from ${typeof start === "number" ? number(start).replace(/^(\d),/, "$1") : start}`,
      tone: `shade-${i}`,
      has: (one) => one >= start,
    }));
}

function scatter(points, plain, caption) {
  return chart("Map on the first two factors", HEIGHT, (width, height) => {
    const x = scale(
      ...extent(
        points.map((one) => one.x),
        0.04,
      ),
      0,
      width,
    );
    const y = scale(
      ...extent(
        points.map((one) => one.y),
        0.06,
      ),
      height,
      0,
    );
    const spots = points.map((one) => ({ ...one, x: x(one.x), y: y(one.y) }));
    const axes = [
      svg("line.grid", { x1: 0, x2: width, y1: y(0), y2: y(0) }),
      svg("line.grid", { x1: x(0), x2: x(0), y1: 0, y2: height }),
    ];
    const r = width > 600 ? 3.5 : 2.5;
    const dots = spots.map(({ x, y, tone = plain }) => svg(`circle.spot.${tone}`, { cx: x, cy: y, r }));
    const stops = spots
      .map(({ x, y, name, values }) => ({
        x,
        y,
        text: [name, values.join(", ")].filter(Boolean).join(" · "),
      }))
      .toSorted((a, b) => a.x - b.x);
    return { shapes: [axes, dots.toReversed(), labels(spots, width)], stops, caption };
  });
}

/** Name the ids with most entries, as far as their names leave each other room. */
function labels(spots, width) {
  const placed = [];
  for (const { x, y, name } of spots) {
    const text = name.length > LABEL.letters ? `${name.slice(0, LABEL.letters - 1)}…` : name;
    const half = (text.length * LABEL.letterWidth) / 2;
    const own = { x: Math.max(half, Math.min(width - half, x)), y: y - 6, half, text };
    const isClear = (other) =>
      Math.abs(other.x - own.x) > other.half + half + 20 || Math.abs(other.y - own.y) > 3 * LABEL.height;
    if (placed.length < LABEL.most && placed.every(isClear)) placed.push(own);
  }
  return placed.map(({ x, y, text }) => svg("text.label", { x, y, "text-anchor": "middle" }, text));
}
