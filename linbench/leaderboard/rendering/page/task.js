const FIRST_ROWS = 200;

function modelCell(row) {
  const isWebLink = /^https?:\/\//.test(row.link ?? "");
  const name = isWebLink ? html("a", { class: "name", href: row.link, rel: "noopener noreferrer nofollow" }, row.name)
    : html("span", { class: "name" }, row.name);
  const asides = [row.author && `by ${row.author}`, row.unchecked];
  return html("td", { class: "model", title: row.words }, name, asides.map((text) => text && html("small", {}, text)));
}

function tableRow(headings, row) {
  return html("tr", { class: row.kind }, row.cells.map(([text], column) => {
    const [heading] = headings[column];
    if (heading === "Model") return modelCell(row);
    const isColoured = heading === "Verdict" && hasPlace(row);
    return html("td", {}, isColoured ? html("span", { class: `chip ${row.outcome}` }, text) : text);
  }));
}

function sortableTable(headings, rows, label) {
  const body = html("tbody", {});
  const more = html("button", { class: "more" }, `Show all ${rows.length} rows`);
  more.hidden = rows.length <= FIRST_ROWS;
  const draw = () => {
    body.replaceChildren();
    fill(body, {}, (more.hidden ? rows : rows.slice(0, FIRST_ROWS)).map((row) => tableRow(headings, row)));
  };
  more.onclick = () => { more.hidden = true; draw(); };
  const headers = headings.map(([heading, words], column) => {
    const button = html("button", { title: words }, heading);
    const header = html("th", { scope: "col", "aria-sort": heading === "MSE" ? "ascending" : "none" }, button);
    button.onclick = () => {
      const sign = header.ariaSort === "ascending" ? -1 : 1;
      headers.forEach((other) => (other.ariaSort = "none"));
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
  const region = { class: "scroll results", tabindex: 0, role: "region", "aria-label": label };
  return [html("div", region, html("table", {}, html("thead", {}, html("tr", {}, headers)), body)), more, notes(rows)];
}

// A note that several rows share is given once.
function notes(rows) {
  const shared = Map.groupBy(rows.filter((row) => row.notes).slice(0, FIRST_ROWS), (row) => row.notes);
  return html("ul", { class: "notes" }, [...shared].map(([note, some]) =>
    html("li", {}, html("b", {}, some.map((row) => row.name).join(", ")), `: ${note}`)));
}

function baselineForms(table) {
  const rival = ([form, mse]) => html("tr", { class: form === table.form ? "chosen" : "" },
    html("td", {}, form), html("td", {}, mse.toExponential(3)));
  return html("div", { class: "forms" },
    html("table", {},
      html("thead", {}, html("tr", {}, html("th", {}, "Linear forms tried"), html("th", {}, "MSE"))),
      html("tbody", {}, table.forms.map(rival))),
    html("small", {}, "These errors are on the held-out data that chose the form, never the test split."));
}

function galleries(table) {
  return html("div", { class: "galleries" }, table.galleries.map(([name, picture]) => html("figure", {},
    html("figcaption", {}, name),
    html("div", {}, board.gallery.map((label) => html("span", {}, label))),
    html("img", { src: `data:image/png;base64,${picture}`, alt: `The first test samples: ${board.gallery.join(", ")}` }))));
}

function tableSection(table) {
  const unchecked = table.rows.filter((row) => row.unchecked);
  const models = new Map(table.rows.slice(0, FIRST_ROWS).map((row) => [row.name, row.words]));
  return [
    table.rank && html("h3", {}, `Rank ${table.rank}`),
    html("p", {}, "Baseline: ", html("b", {}, table.form)),
    table.remarks.map((remark) => html("p", { class: "remark" }, remark)),
    sortableTable(table.headings, table.rows.filter((row) => !row.unchecked), "Results"),
    unchecked.length > 0 && [html("h4", {}, board.unchecked), sortableTable(table.headings, unchecked, "Unchecked results")],
    glossary("What the columns mean", table.headings),
    glossary("What the models are", [...models]),
    html("div", { class: "beside" }, gapPlot(table), table.forms.length > 1 && baselineForms(table)),
    galleries(table),
  ];
}

function taskView(contest) {
  return [
    html("h2", {}, contest.title),
    contest.description && html("p", {}, contest.description),
    contest.caveat && html("p", { class: "caveat" }, contest.caveat),
    contest.tables.map(tableSection),
    contest.credit && html("p", { class: "credit" }, `Credit for the data and its pictures. ${contest.credit}`),
    rankChart(contest),
    contest.failures.length > 0 && [html("h3", {}, "Failed"), html("ul", {}, contest.failures.map((line) => html("li", {}, line)))],
  ];
}
