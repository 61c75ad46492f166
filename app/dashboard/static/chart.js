// An SVG chart that is drawn at its real size, and can be read by pointer or with the arrow keys.

import { fill, html, svg } from "./dom.js";

const MARGIN = { top: 12, right: 10, bottom: 24 };
const CHARACTER_WIDTH = 6.8;

export const scale = (low, high, from, to) => (value) =>
  from + ((value - low) / (high - low || 1)) * (to - from);

export function ticks(low, high, about) {
  const rough = (high - low) / about;
  if (!(rough > 0)) return [low];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.75);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
    Number(((first + i) * step).toPrecision(12)),
  );
}

export function extent(values, padding) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  const room = (high - low || Math.abs(high) || 1) * padding;
  return [low - room, high + room];
}

/** The plotting area, with its grid. Each tick is [value, text]. */
export function frame(width, height, low, high, yTicks, least = 0) {
  const left = 10 + CHARACTER_WIDTH * Math.max(least, ...yTicks.map(([, text]) => text.length));
  const area = { left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
  const y = scale(low, high, area.bottom, area.top);
  const grid = yTicks.map(([value, text]) => [
    svg("line.grid", { x1: left, x2: area.right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, text),
  ]);
  const below = (x, text) => svg("text", { x, y: height - 6, "text-anchor": "middle" }, text);
  return { ...area, y, grid, below };
}

/**
 * `draw(width, height)` gives `{shapes, area, stops, caption}`, where a stop is `{x, text}`.
 * The figure's `redraw()` shows new data and keeps the reader's place.
 */
export function chart(label, height, draw) {
  const canvas = svg("svg.chart", { height, role: "img", "aria-label": label, tabindex: 0 });
  const cursor = svg("line.cursor");
  const caption = html("figcaption");
  let drawing = { stops: [] };
  let place = null;

  function point(index) {
    const { stops, area } = drawing;
    place = index == null || !stops.length ? null : Math.max(0, Math.min(stops.length - 1, index));
    caption.textContent = place == null ? drawing.caption : stops[place].text;
    if (place == null) return cursor.remove();
    const line = { x1: stops[place].x, x2: stops[place].x, y1: area.top, y2: area.bottom };
    for (const [name, value] of Object.entries(line)) cursor.setAttribute(name, value);
    canvas.append(cursor);
  }

  function redraw() {
    const { width } = canvas.getBoundingClientRect();
    if (!width) return;
    drawing = draw(width, height);
    fill(canvas, drawing.shapes);
    point(place);
  }

  canvas.onpointermove = (event) => {
    const x = event.clientX - canvas.getBoundingClientRect().left;
    const distances = drawing.stops.map((stop) => Math.abs(stop.x - x));
    point(distances.reduce((best, distance, i) => (distance < distances[best] ? i : best), 0));
  };
  canvas.onpointerleave = () => point(null);
  canvas.onfocus = () => (caption.ariaLive = "polite");
  canvas.onblur = () => {
    caption.ariaLive = null;
    point(null);
  };
  canvas.onkeydown = (event) => {
    const moves = {
      ArrowLeft: (place ?? Infinity) - 1,
      ArrowRight: (place ?? -1) + 1,
      Home: 0,
      End: Infinity,
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    point(moves[event.key]);
  };
  const figure = html("figure", canvas, caption);
  new ResizeObserver(() => requestAnimationFrame(redraw)).observe(figure);
  return Object.assign(figure, { redraw });
}
