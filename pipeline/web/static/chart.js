// One uPlot chart: lines, their bands, alerts as shaded spans, and the values under the cursor.

import { element, setNotice, swatch } from "./dom.js";
import { count, digitsBetween, moment, number } from "./format.js";

const FONT = "system-ui, sans-serif";
const TIME_TICKS = [
  [365 * 86400, "{YYYY}"], [28 * 86400, "{MMM} {YYYY}"], [86400, "{MMM} {D}"],
  [3600, "{MMM} {D} {HH}:{mm}"], [60, "{HH}:{mm}"], [1, "{HH}:{mm}:{ss}"], [0.001, "{mm}:{ss}.{fff}"],
].map(([seconds, text]) => [seconds, text, null, null, null, null, null, null, 1]);

const colourOf = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();

// The pixels that a label needs. Those of whole minutes are the shortest.
function tickSpace(timed, from, to, width) {
  if (!timed) return 30 + 7 * count(Math.round(to)).length;
  const seconds = (48 * (to - from)) / width;
  return seconds <= 30 ? 72 : seconds <= 1800 ? 48 : 96;
}

export class Chart {
  // `onZoom` gets [from, to], or null to show everything.
  constructor(figure, { label, scale, namesAlerts = false, onZoom }) {
    Object.assign(this, { scale, namesAlerts, onZoom });
    this.notice = element("p", "empty");
    this.box = element("div", "plot", this.notice);
    this.readout = element("p", "readout");
    this.box.tabIndex = 0;
    this.box.setAttribute("role", "img");
    this.box.setAttribute("aria-label", `${label}. Arrow keys read values, plus zooms in, minus zooms out.`);
    this.box.addEventListener("keydown", (event) => this.#press(event));
    this.box.addEventListener("blur", () => this.plot?.setCursor({ left: -10, top: -10 }));
    figure.append(this.box, this.readout);
    new ResizeObserver(() => this.box.clientWidth && this.plot?.setSize(this.#size())).observe(this.box);
  }

  // A line is {label, colour, values, lower, upper, dashed}; a span is {from, to, title}.
  draw(view) {
    const { x, lines, timed, window: [from, to] } = (this.view = view);
    const visible = (values) => (values ?? []).filter((value, i) => value != null && x[i] >= from && x[i] <= to);
    const values = lines.flatMap((line) => visible(line.values));
    const edges = lines.flatMap((line) => [...visible(line.lower), ...visible(line.upper)]);
    const scale = this.scale(values, edges, this.box.clientHeight > 200 ? 7 : 5);
    this.ticks = values.length ? scale.ticks : [];
    setNotice(this.notice, values.length ? null : "Nothing reported here yet.");

    const height = (value) => (value == null ? null : scale.height(value));
    const columns = lines.flatMap((line) => [line.values, line.lower, line.upper]);
    const shape = JSON.stringify([timed, lines.map((line) => line.colour)]);
    if (shape !== this.shape) this.#build(shape);
    this.plot.setData([x, ...columns.map((column) => x.map((_, i) => height(column?.[i])))]);
  }

  #size() {
    return { width: this.box.clientWidth, height: this.box.clientHeight };
  }

  #build(shape) {
    const { lines, timed } = this.view;
    const axis = { font: `11px ${FONT}`, stroke: () => colourOf("--muted"), ticks: { show: false }, grid: { width: 1, stroke: () => colourOf("--grid") } };
    const edge = { width: 0, stroke: "transparent", points: { show: false } };
    const series = (line) => ({
      stroke: () => colourOf(line.colour), width: 1.6, dash: line.dashed ? [6, 5] : [],
      points: { show: () => this.view.x.length < 12, size: 5, fill: () => colourOf(line.colour) },
    });
    const wholeUpdates = (_, splits) => splits.map((k) => (Number.isInteger(k) ? count(k) : ""));
    this.shape = shape;
    this.plot?.destroy();
    this.plot = new uPlot({
      ...this.#size(),
      padding: [this.namesAlerts ? 20 : 10, 24, 0, 0],
      legend: { show: false },
      cursor: {
        y: false, points: { show: false }, drag: { setScale: false },
        bind: { dblclick: () => () => this.onZoom(null) },
      },
      scales: { x: { time: timed, range: () => this.view.window }, y: { range: () => [0, 1] } },
      axes: [
        { ...axis, size: 26, space: (_plot, _axis, from, to, width) => tickSpace(timed, from, to, width), values: timed ? TIME_TICKS : wholeUpdates },
        {
          ...axis,
          size: () => 12 + 7 * Math.max(5, ...this.ticks.map((tick) => tick.text.length)),
          splits: () => this.ticks.map((tick) => tick.height),
          values: () => this.ticks.map((tick) => tick.text),
        },
      ],
      series: [{}, ...lines.flatMap((line) => [series(line), edge, edge])],
      bands: lines.map((line, i) => ({ series: [3 * i + 3, 3 * i + 2], fill: () => `${colourOf(line.colour)}2e` })),
      hooks: {
        drawAxes: [() => this.#shadeAlerts()],
        draw: [() => this.#read()],
        setCursor: [() => this.#read()],
        setSelect: [() => this.#zoomToSelection()],
      },
    }, null, this.box);
  }

  // Newest first, so that where names would collide the latest alert keeps its own.
  #shadeAlerts() {
    const { ctx, bbox } = this.plot;
    const [first, last] = this.view.window;
    const [right, pixel] = [bbox.left + bbox.width, uPlot.pxRatio];
    const position = (x) => Math.min(Math.max(this.plot.valToPos(x, "x", true), bbox.left), right);
    let taken = this.namesAlerts ? Infinity : -Infinity;
    ctx.save();
    Object.assign(ctx, { font: `600 ${11 * pixel}px ${FONT}`, textAlign: "left", textBaseline: "bottom" });
    for (const { from, to, title } of this.view.spans.filter((span) => span.to >= first && span.from <= last).reverse()) {
      const left = position(from);
      ctx.fillStyle = `${colourOf("--bad")}14`;
      ctx.fillRect(left, bbox.top, position(to) - left, bbox.height);
      ctx.fillStyle = colourOf("--bad");
      if (from >= first) ctx.fillRect(left, bbox.top, pixel, bbox.height);
      const { width } = ctx.measureText(title);
      const start = Math.min(left - width / 2, ctx.canvas.width - width);
      if (start + width > taken) continue;
      ctx.fillText(title, start, bbox.top - 2 * pixel);
      taken = start - 8 * pixel;
    }
    ctx.restore();
  }

  #index() {
    return Math.min(this.plot.cursor.idx ?? Infinity, this.view.x.length - 1);
  }

  #read() {
    const { x, lines, timed } = this.view;
    if (!x.length) return this.readout.replaceChildren();
    const i = this.#index();
    const entry = ({ label, colour, values, lower, upper }) => {
      const digits = digitsBetween(lower?.[i], upper?.[i]);
      const interval = lower?.[i] == null ? "" : ` (${number(lower[i], digits)} to ${number(upper[i], digits)})`;
      return swatch("span", colour, `${label} ${number(values[i], digits)}${interval}`);
    };
    this.readout.replaceChildren(element("span", "", timed ? moment(x[i]) : `update ${count(x[i])}`), ...lines.map(entry));
  }

  #zoomToSelection() {
    const { left, width } = this.plot.select;
    this.plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
    if (width > 5) this.onZoom([left, left + width].map((pixel) => this.plot.posToVal(pixel, "x")));
  }

  #press(event) {
    if (!this.view?.x.length || event.ctrlKey || event.metaKey || event.altKey) return;
    const { x, window: [from, to] } = this.view;
    const i = this.#index();
    const stride = event.shiftKey ? 20 : 1;
    const moves = { ArrowLeft: i - stride, ArrowRight: i + stride, Home: 0, End: Infinity };
    if (Object.hasOwn(moves, event.key)) {
      const next = x[Math.min(Math.max(moves[event.key], 0), x.length - 1)];
      this.plot.setCursor({ left: this.plot.valToPos(Math.min(Math.max(next, from), to), "x"), top: 1 });
    } else if (event.key === "+" || event.key === "=") {
      this.onZoom([(from + x[i]) / 2, (to + x[i]) / 2]);
    } else if (event.key === "-") {
      this.onZoom(null);
    } else {
      return;
    }
    event.preventDefault();
  }
}
