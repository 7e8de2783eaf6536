// The vertical range and ticks of a chart, for numbers of any size.

import { digitsBetween, number } from "./format.js";

// Beyond this a difference of two numbers overflows.
const LARGEST = 1e300;

// `values` all show. Of `loose`, the widest few may be cut: a new key's first intervals are enormous.
export function rangeOf(values, loose, fromZero) {
  const sorted = Float64Array.from(loose).sort();
  const cut = Math.floor(sorted.length * 0.03);
  const all = sorted.length ? [...values, sorted[cut], sorted[sorted.length - 1 - cut]] : values;
  if (!all.length) return [0, 1];
  const [low, high] = [fromZero ? 0 : Math.min(...all), Math.max(...all)].map(drawable);
  const margin = Math.max((high - low) * 0.1, Math.abs(high) * 1e-12) || 1;
  const room = high === low ? Math.abs(high) * 0.05 || 1 : margin;
  return [fromZero && low <= high ? 0 : low - room, high + room];
}

export const drawable = (value) => Math.min(Math.max(value, -LARGEST), LARGEST);

// uPlot's own ticks end at about 1e32, so it is given heights from 0 to 1 and these ticks.
export function ticksOf([low, high], wanted) {
  const rough = (high - low) / wanted;
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.ceil(low / gap);
  return Array.from({ length: wanted + 1 }, (_, i) => (first + i) * gap + 0)
    .filter((value) => value <= high)
    .map((value) => ({ height: (value - low) / (high - low), text: number(value, digitsBetween(value, value + gap)) }));
}
