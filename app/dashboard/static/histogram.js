// How a matrix's values, and its entries per row and per column, are spread.

import { chart, frame, scale, ticks } from "./chart.js";
import { svg } from "./dom.js";
import { compact, count, percent, plural, range, telling } from "./format.js";

const HEIGHT = 170;

function bars(label, counts, describe, axis, caption) {
  return chart(label, HEIGHT, (width, height) => {
    const most = Math.max(1, ...counts);
    const total = counts.reduce((a, b) => a + b, 0);
    const yTicks = ticks(0, most, 3)
      .filter(Number.isInteger)
      .map((value) => [value, compact(value)]);
    const area = frame(width, height, 0, most, yTicks);
    const x = scale(0, counts.length, area.left, area.right);
    const thickness = Math.max(1, Math.min(56, x(1) - x(0) - 2));
    const shapes = counts.map((amount, i) => {
      // A rare bin stays visible, since users look here for outliers.
      const size = amount && Math.max(1.5, area.bottom - area.y(amount));
      return svg("rect.bar", {
        x: x(i + 0.5) - thickness / 2,
        y: area.bottom - size,
        width: thickness,
        height: size,
        rx: 2,
      });
    });
    const labels = axis(Math.floor(width / 60)).map(([place, text]) => area.below(x(place), text));
    const stops = counts.map((amount, i) => ({
      x: x(i + 0.5),
      text: `${describe(i)} (${percent(amount / total)})`,
    }));
    return { shapes: [area.grid, shapes, labels], area, stops, caption };
  });
}

export function valueHistogram({ edges, counts }, caption) {
  const [low, high] = [edges[0], edges.at(-1)];
  const place = scale(low, high, 0, counts.length);
  const text = (value) =>
    Math.abs(value) >= 1e4 && high - low > Math.abs(value) / 10 ? compact(value) : telling(edges)(value);
  const axis = (room) => ticks(low, high, room).map((value) => [place(value), text(value)]);
  const describe = (i) => `${range(edges[i], edges[i + 1])}: ${plural(counts[i], "entry", "entries")}`;
  return bars("Histogram of the values", counts, describe, axis, caption);
}

/** The bins double in width: 1, 2–3, 4–7 and so on. */
export function countHistogram({ edges, counts }, side, caption) {
  const axis = (room) =>
    edges
      .map((edge, i) => [i, compact(edge)])
      .filter(([i]) => i % Math.ceil(counts.length / room / 1.4) === 0 && i < counts.length);
  const span = (i) =>
    edges[i + 1] - edges[i] > 1
      ? `${count(edges[i])} to ${count(edges[i + 1] - 1)} entries`
      : plural(edges[i], "entry", "entries");
  return bars(
    `Histogram of entries per ${side}`,
    counts,
    (i) => `${span(i)}: ${plural(counts[i], side)}`,
    axis,
    caption,
  );
}
