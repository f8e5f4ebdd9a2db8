const PLOTTED_ROWS = 30;
const GAP_TICKS = [0, -0.5, 1, -0.9, 10, -0.1, 0.1, 100, -0.99, 1e4, 1e6, -0.2, 0.2, 0.5, -0.05, 0.05, -0.02, 0.02, -0.01, 0.01];

// Logarithmic in the ratio of the errors, and stretched near zero, where verdicts are decided.
const stretched = (gap) => Math.asinh(Math.log(Math.max(1 + gap, 1e-9)) / 0.1);

function gapScale(gaps) {
  const values = [...gaps, -0.02, 0.02].map(stretched);
  const [low, high] = [least(values), most(values)];
  const place = (gap) => 6 + (88 * (stretched(gap) - low)) / (high - low);
  const scale = (gap) => `${place(gap)}%`;
  scale.ticks = [];
  for (const tick of GAP_TICKS) {
    const isClear = scale.ticks.every((other) => Math.abs(place(other) - place(tick)) > 17);
    if (isClear && place(tick) > 4 && place(tick) < 95) scale.ticks.push(tick);
  }
  return scale;
}

function tickText(gap) {
  const style = { style: "percent", signDisplay: "exceptZero", notation: gap >= 100 ? "compact" : "standard" };
  return gap.toLocaleString("en", style);
}

// Every gap has a line to itself, so no mark can hide another.
function gapPlot(table) {
  const rows = table.rows.filter((row) => (isModel(row) || row.outcome === "limit") && row.gap !== null);
  const lines = rows.slice(0, PLOTTED_ROWS).flatMap((row) => [
    { label: row.name + (row.unchecked ? " (unchecked)" : ""), gap: row.gap, text: row.gapText,
      ends: row.gap_low === null ? [] : [row.gap_low, row.gap_high],
      kind: row.unchecked ? "none" : row.outcome },
    ...row.otherGaps.map(([split, gap, text]) => ({ label: split, gap, text, ends: [], kind: "other" })),
  ]);
  if (!lines.length) return "";
  const x = gapScale(lines.flatMap((line) => [line.gap, ...line.ends]));
  const grid = () => x.ticks.map((tick) =>
    svg("line", { class: tick ? "grid" : "zero", x1: x(tick), x2: x(tick), y1: 0, y2: "100%" }));
  const drawn = ({ label, gap, text, ends, kind }) => html("div", { class: `line ${kind}` },
    html("span", { title: label }, label),
    svg("svg", { "aria-hidden": true }, grid(),
      ends.length > 0 && svg("line", { class: "interval", x1: x(ends[0]), x2: x(ends[1]), y1: "50%", y2: "50%" }),
      svg("circle", { class: "mark", cx: x(gap), cy: "50%", r: 3.5 })),
    html("span", {}, text));
  const axis = svg("svg", {}, x.ticks.map((tick) =>
    svg("text", { x: x(tick), y: 14, "text-anchor": "middle" }, tickText(tick))));
  const caption = "Each gap with its 95% interval. Left of the dark line, the model is better than the baseline. The axis is stretched near zero.";
  return html("figure", { class: "gaps" },
    lines.map(drawn),
    html("div", { class: "line" }, html("span", {}), axis),
    html("figcaption", {}, caption, rows.length > PLOTTED_ROWS && ` These are the first ${PLOTTED_ROWS} rows.`));
}

function logScale(values, from, to) {
  const logs = values.map(Math.log10);
  const margin = 0.06 * (most(logs) - least(logs)) || 0.2;
  const [low, high] = [least(logs) - margin, most(logs) + margin];
  const place = (value) => from + ((Math.log10(value) - low) / (high - low)) * (to - from);
  const steps = high - low > 3 ? [1] : high - low > 0.9 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 6, 8];
  place.ticks = [];
  for (let power = Math.floor(low); power <= high; power++) {
    const inside = (tick) => Math.log10(tick) >= low && Math.log10(tick) <= high;
    place.ticks.push(...steps.map((step) => step * 10 ** power).filter(inside));
  }
  if (place.ticks.length < 2) place.ticks = [least(values), most(values)];
  return place;
}

function rankChart(contest) {
  const marks = contest.tables.map((table) => table.rows.find(hasPlace)).filter((row) => row?.mse > 0);
  // Near full rank the error falls to rounding, which would flatten all else.
  const floor = least([contest.curve[0]?.[1], ...marks.map((mark) => mark.mse)]) / 20;
  const curve = contest.curve.filter(([, mse]) => mse > floor);
  if (curve.length < 2) return "";
  const x = logScale([...curve.map(([rank]) => rank), ...marks.map((mark) => mark.rank)], 70, 410);
  const y = logScale([...curve.map(([, mse]) => mse), ...marks.map((mark) => mark.mse)], 200, 10);
  const drawing = svg("svg", { viewBox: "0 0 420 240", role: "img", "aria-label": "Test MSE by rank" },
    x.ticks.filter((tick) => Math.abs(tick - Math.round(tick)) < 1e-6).map((tick) => [
      svg("line", { class: "grid", x1: x(tick), x2: x(tick), y1: 10, y2: 200 }),
      svg("text", { x: x(tick), y: 216, "text-anchor": "middle" }, String(Math.round(tick)))]),
    y.ticks.map((tick) => [
      svg("line", { class: "grid", x1: 70, x2: 410, y1: y(tick), y2: y(tick) }),
      svg("text", { x: 65, y: y(tick) + 4, "text-anchor": "end" }, tick.toExponential(1))]),
    svg("text", { x: 240, y: 235, "text-anchor": "middle" }, "rank"),
    svg("text", { transform: "translate(11 105) rotate(-90)", "text-anchor": "middle" }, "test MSE"),
    svg("polyline", { class: "curve", points: curve.map(([rank, mse]) => `${x(rank)},${y(mse)}`).join(" ") }),
    marks.map((mark) => svg("circle", { class: mark.outcome, cx: x(mark.rank), cy: y(mark.mse), r: 4.5 },
      svg("title", {}, `${mark.name}: ${mark.mse.toExponential(3)}`))));
  return html("figure", { class: "ranks" }, drawing,
    html("figcaption", {}, "The line is the baseline's error at each rank. A dot is the best checked model of its rank."));
}
