"use strict";
const board = JSON.parse(document.getElementById("board").textContent);
const COLOURS = ["#2f7ed8", "#e0730d", "#1a9c6b", "#cc4c9b", "#8a6fd6", "#a68a00", "#d1402b"];
const OTHERS = "#8b949e";
const FIRST_ROWS = 200;

// Strings become text nodes, so no name is ever parsed as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}
const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function logScale(values, from, to) {
  const logs = values.map(Math.log10);
  const [least, most] = [logs.reduce((a, b) => Math.min(a, b)), logs.reduce((a, b) => Math.max(a, b))];
  const margin = 0.04 * (most - least) || 0.2;
  const [low, high] = [least - margin, most + margin];
  const place = (value) => from + ((Math.log10(value) - low) / (high - low)) * (to - from);
  const steps = high - low > 3 ? [1] : high - low > 0.9 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 6, 8];
  place.ticks = [];
  for (let power = Math.floor(low); power <= high; power++) {
    const inside = (tick) => Math.log10(tick) >= low && Math.log10(tick) <= high;
    place.ticks.push(...steps.map((step) => step * 10 ** power).filter(inside));
  }
  if (place.ticks.length < 2) place.ticks = [10 ** least, 10 ** most];
  return place;
}

function chart(contest) {
  const marks = contest.tables.flatMap((table) =>
    table.rows.filter((row) => row.kind !== "reference" && row.mse > 0).map((row) => ({ ...row, rank: table.rank })));
  // Near full rank the error falls to rounding, which would flatten all else.
  const least = marks.reduce((low, mark) => Math.min(low, mark.mse), contest.curve[0]?.[1] ?? Infinity);
  const baselines = marks.map((mark) => mark.baseline_mse).filter((mse) => mse > least * 1e-4);
  const floor = baselines.reduce((low, mse) => Math.min(low, mse), least) / 20;
  const curve = contest.curve.filter(([, mse]) => mse > floor);
  if (!marks.length && !curve.length) return "";
  const ends = (mark) => [mark.gap_low, mark.gap_high].map((gap) =>
    gap === null || gap <= -1 ? mark.mse : mark.baseline_mse * (1 + gap));
  const x = logScale([...curve.map((point) => point[0]), ...marks.map((mark) => mark.rank)], 70, 470);
  const y = logScale([...curve.map((point) => point[1]), ...marks.flatMap(ends)], 260, 10);
  const names = [...new Set(marks.map((mark) => mark.name))];
  const colours = new Map(names.slice(0, COLOURS.length).map((name, at) => [name, COLOURS[at]]));
  const drawing = svg("svg", { viewBox: "0 0 480 300", role: "img", "aria-label": "Test MSE by rank: the optimal linear map and each model" },
    x.ticks.filter((tick) => Math.abs(tick - Math.round(tick)) < 1e-6).flatMap((tick) => [
      svg("line", { class: "grid", x1: x(tick), x2: x(tick), y1: 10, y2: 260 }),
      svg("text", { x: x(tick), y: 276, "text-anchor": "middle" }, String(Math.round(tick)))]),
    y.ticks.flatMap((tick) => [
      svg("line", { class: "grid", x1: 70, x2: 470, y1: y(tick), y2: y(tick) }),
      svg("text", { x: 65, y: y(tick) + 4, "text-anchor": "end" }, tick.toExponential(1))]),
    svg("text", { x: 270, y: 295, "text-anchor": "middle" }, "rank"),
    svg("text", { transform: "translate(11 135) rotate(-90)", "text-anchor": "middle" }, "test MSE"),
    svg("polyline", { class: "curve", points: curve.map(([rank, mse]) => `${x(rank)},${y(mse)}`).join(" ") }),
    marks.reverse().map((mark) => {
      const [at, colour, [low, high]] = [x(mark.rank), colours.get(mark.name) ?? OTHERS, ends(mark).map(y)];
      return svg("g", { class: "mark", fill: colour, stroke: colour },
        svg("title", {}, `${mark.name}: ${mark.mse.toExponential(3)}`),
        svg("path", { fill: "none", d: `M${at - 6},${low}h12h-6V${high}h-6h12` }),
        svg("circle", { cx: at, cy: y(mark.mse), r: 3.5 }));
    }));
  const key = (symbol, colour, text) => html("li", {}, html("span", { style: `color:${colour}` }, symbol), text);
  return html("div", { class: "chart" }, drawing, html("ul", { class: "legend" },
    key("━", "inherit", "optimal linear"),
    [...colours].map(([name, colour]) => key("●", colour, name)),
    names.length > colours.size ? key("●", OTHERS, `${names.length - colours.size} others`) : ""));
}

function sortableTable(table) {
  const [rows, body] = [[...table.rows], html("tbody", {})];
  const more = html("button", { class: "more" }, `Show all ${rows.length} rows`);
  more.hidden = rows.length <= FIRST_ROWS;
  const cell = (row, [text], column) => html("td", table.headings[column] === "Verdict" ? { class: row.verdict } : {},
    text, column === 1 && row.notes ? html("small", {}, row.notes) : "");
  const draw = () => {
    const shown = more.hidden ? rows : rows.slice(0, FIRST_ROWS);
    body.replaceChildren();
    fill(body, {}, shown.map((row) => html("tr", { class: row.kind }, row.cells.map((it, column) => cell(row, it, column)))));
  };
  more.onclick = () => { more.hidden = true; draw(); };
  const headings = table.headings.map((heading, column) => {
    const button = html("button", {}, heading);
    const header = html("th", { scope: "col", "aria-sort": heading === "MSE" ? "ascending" : "none" }, button);
    button.onclick = () => {
      const sign = header.ariaSort === "ascending" ? -1 : 1;
      headings.forEach((other) => (other.ariaSort = "none"));
      header.ariaSort = sign > 0 ? "ascending" : "descending";
      rows.sort((first, second) => {
        const [a, b] = [first.cells[column][1], second.cells[column][1]];
        return (a === null) - (b === null) || sign * ((a > b) - (a < b));
      });
      draw();
    };
    return header;
  });
  draw();
  const region = { class: "scroll", tabindex: 0, role: "region", "aria-label": `Results at rank ${table.rank}` };
  return [html("div", region, html("table", {}, html("thead", {}, html("tr", {}, headings)), body)), more];
}

function galleries(table) {
  return html("div", { class: "galleries" }, table.galleries.map(([name, picture]) => html("figure", {},
    html("figcaption", {}, name),
    html("div", {}, board.gallery.map((label) => html("span", {}, label))),
    html("img", { src: `data:image/png;base64,${picture}`, alt: `The first test samples: ${board.gallery.join(", ")}` }))));
}

function show(contest) {
  const main = document.getElementById("contest");
  main.replaceChildren();
  if (!contest) return main.append(html("p", {}, "This board has no results yet."));
  fill(main, {}, [
    html("h2", {}, contest.title),
    html("p", {}, contest.description),
    chart(contest),
    contest.tables.flatMap((table) => [html("h3", {}, `Rank ${table.rank}`), ...sortableTable(table), galleries(table)]),
    contest.failures.length ? [html("h3", {}, "Failed"), html("ul", {}, contest.failures.map(([name, error]) => html("li", {}, `${name}: ${error}`)))] : [],
  ]);
}

const picker = fill(document.getElementById("task"), {}, board.contests.map((contest) => html("option", {}, contest.title)));
function followAddress() {
  const wanted = board.contests.findIndex((contest) => location.hash === `#${encodeURI(contest.title)}`);
  picker.selectedIndex = Math.max(wanted, 0);
  show(board.contests[picker.selectedIndex]);
}
picker.onchange = () => (location.hash = encodeURI(board.contests[picker.selectedIndex].title));
window.onhashchange = followAddress;
followAddress();
