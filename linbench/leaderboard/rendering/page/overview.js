const OVERVIEW_MODELS = 10;

const isNarrow = (table, row) => !table.rank && row.rank < table.fullRank;

// In an older result, a narrow model's verdict is only against a baseline as narrow.
function wins(table, row) {
  return row.verdict === "beats" && (!isNarrow(table, row) || row.own_rank_gap !== null);
}

// One line for each table: by name, the best row that has a place.
function overviewLines(contests) {
  const lines = contests.flatMap((contest) => contest.tables.map((table) => {
    const placed = table.rows.filter(hasPlace);
    const best = new Map(placed.toReversed().map((row) => [row.name, row]));
    const bestGap = least(placed.map((row) => row.gap ?? Infinity));
    return { contest, table, best, bestGap, won: placed.some((row) => wins(table, row)) };
  }));
  return lines.sort((a, b) => b.won - a.won || (a.bestGap > b.bestGap) - (a.bestGap < b.bestGap));
}

// The names that win most often come first, and then those with the most rows.
function overviewNames(lines) {
  const scores = new Map();
  for (const [name, row] of lines.flatMap((line) => [...line.best].reverse())) {
    scores.set(name, (scores.get(name) ?? 0) + 1 + lines.length * (row.verdict === "beats"));
  }
  return [...scores.keys()].sort((a, b) => scores.get(b) - scores.get(a));
}

function overviewCell(table, name, row) {
  if (!row) return html("td", { class: "empty" });
  const asides = row.otherGaps.map(([split, gap, text]) =>
    html("small", { class: gap > 0 && row.verdict === "beats" ? "worse" : "" }, `${split} ${text}`));
  if (row.nonlinearText) asides.unshift(html("small", {}, `nonlinear gap ${row.nonlinearText}`));
  if (isNarrow(table, row)) asides.push(html("small", {}, `at rank ${row.rank}`));
  if (row.tries > 1) asides.push(html("small", {}, `${row.tries} tries`));
  return html("td", { class: `chip ${verdictClass(row)}`, title: row.words },
    html("span", { class: "name" }, name),
    html("b", {}, row.gapText), " ", html("span", { class: "word" }, row.verdictText), asides);
}

function scorecard(contests) {
  const lines = overviewLines(contests);
  if (!lines.length) return "";
  const names = overviewNames(lines);
  const shown = names.slice(0, OVERVIEW_MODELS);
  const count = (some) => new Set(some.map((line) => line.contest.task)).size;
  const [won, all] = [count(lines.filter((line) => line.won)), count(lines)];
  const wordsFor = (name) => lines.find((line) => line.best.has(name)).best.get(name).words;
  const drawn = ({ contest, table, best }) => html("tr", {},
    html("th", { scope: "row" },
      html("a", { href: addressOf(contest), title: contest.description }, contest.label), " ",
      html("small", {}, [table.rank && `rank ${table.rank}`, !contest.caveat && table.form].filter(Boolean).join(" · "))),
    shown.map((name) => overviewCell(table, name, best.get(name))));
  return html("div", { class: "scorecard" },
    contests[0].caveat && html("p", { class: "caveat" }, contests[0].caveat),
    html("p", { class: "answer" }, `A checked model beats the baseline on ${won} of ${all} ${all === 1 ? "task" : "tasks"}.`),
    html("div", { class: "scroll" }, html("table", {},
      html("thead", {}, html("tr", {}, html("th", { scope: "col" }, "Task"),
        shown.map((name) => html("th", { scope: "col", title: wordsFor(name) }, name)))),
      html("tbody", {}, lines.map(drawn)))),
    names.length > shown.length && html("p", {}, `${names.length - shown.length} more models are in the tasks' own tables.`),
    glossary("What the models are", shown.map((name) => [name, wordsFor(name)])));
}

function glossary(title, entries) {
  const known = entries.filter(([, words]) => words);
  return known.length > 0 && html("details", {}, html("summary", {}, title),
    html("dl", {}, known.map(([term, words]) => [html("dt", {}, term), html("dd", {}, words)])));
}

// Today's results, and under them each kind of outdated one.
function overview() {
  const caveats = [...new Set(board.contests.map((contest) => contest.caveat))];
  return caveats.map((caveat) => scorecard(board.contests.filter((contest) => contest.caveat === caveat)));
}
