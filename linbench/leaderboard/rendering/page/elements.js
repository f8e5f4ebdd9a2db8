const board = JSON.parse(document.getElementById("board").textContent);

// Strings become text nodes, so no name is ever parsed as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat(Infinity)) if (child) node.append(child);
  return node;
}
const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

const isModel = (row) => row.kind !== "reference";
const hasPlace = (row) => isModel(row) && !row.unchecked;
const addressOf = (title) => `#${encodeURI(title)}`;

function glossary(title, entries) {
  const known = entries.filter(([, words]) => words);
  return known.length > 0 && html("details", {}, html("summary", {}, title),
    html("dl", {}, known.map(([term, words]) => [html("dt", {}, term), html("dd", {}, words)])));
}
