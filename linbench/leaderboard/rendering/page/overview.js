// A group has a column for each model. Past the first limit it takes the page's whole width.
// Past the second, its cells wrap and carry their model's name, as they do on a phone.
const HALF_WIDTH_MODELS = 4;
const FULL_WIDTH_MODELS = 8;

function overviewCell(cell) {
  if (!cell) return html("td", { class: "empty" });
  return html("td", { class: `chip ${cell.outcome}`, title: cell.words },
    html("span", { class: "name" }, cell.name),
    html("b", {}, cell.gapText), " ", html("span", { class: "word" }, cell.verdictText),
    cell.details.map(([text, isWorse]) => html("small", { class: isWorse ? "worse" : "" }, text)));
}

// An unchecked row comes with its description, which may say how it was trained.
function uncountedRow(cell) {
  const details = [cell.verdictText, ...cell.details.map(([text]) => text)].join(", ");
  return html("small", { title: cell.words },
    `Not counted (${cell.reason}): `, html("b", {}, cell.name), ` ${cell.gapText}, ${details}.`,
    cell.isUnchecked && cell.words && ` “${cell.words}”`);
}

// A task's line, and under it the rows that have no cell.
function overviewLine(line, models) {
  const cells = new Map(line.cells.map((cell) => [cell.name, cell]));
  const rest = line.others.map(uncountedRow);
  if (line.more) rest.push(html("small", {}, `${line.more.toLocaleString("en")} more in the task's table`));
  return [
    html("tr", {},
      html("th", { scope: "row" },
        html("a", { href: addressOf(line.title), title: line.description }, breakable(line.label)), " ",
        html("small", {}, line.facts.map((fact) => [html("span", { class: "fact" }, fact), " "]))),
      models.map((name) => overviewCell(cells.get(name)))),
    rest.length > 0 && html("tr", { class: "uncounted" }, html("td", { colspan: models.length + 1 }, rest)),
  ];
}

function overviewGroup({ title, models, lines }) {
  const group = html("section", { class: "group" },
    html("h2", {}, title),
    html("table", {},
      html("thead", {}, html("tr", {}, ["Task", ...models].map((name) => html("th", { scope: "col" }, breakable(name))))),
      html("tbody", {}, lines.map((line) => overviewLine(line, models)))));
  group.classList.toggle("wide", models.length > HALF_WIDTH_MODELS);
  group.classList.toggle("columns", models.length <= FULL_WIDTH_MODELS);
  return group;
}

// Lets a long name wrap after an underscore or a slash, and not in the middle of a word.
const breakable = (name) => name.split(/(?<=[_/])/).map((part) => [part, html("wbr", {})]);

function linearTasks(titles) {
  if (titles.length > 1) return html("p", {}, `${titles.length} tasks are all but linear, and left out here. Their tables say so.`);
  return titles.length === 1 && html("p", {}, "One task is all but linear, and left out here. See ",
    html("a", { href: addressOf(titles[0]) }, "its table"), ".");
}

function scorecard(section) {
  const cells = section.groups.flatMap((group) => group.lines).flatMap((line) => [...line.cells, ...line.others]);
  return html("div", { class: "scorecard" },
    section.caveat && html("p", { class: "caveat" }, section.caveat),
    section.answer && html("p", { class: "answer" }, section.answer),
    html("div", { class: "groups" }, section.groups.map(overviewGroup)),
    linearTasks(section.linearTasks),
    glossary("What the models are", [...new Map(cells.map((cell) => [cell.name, cell.words]))]));
}
