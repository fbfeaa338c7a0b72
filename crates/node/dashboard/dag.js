// Draws the latest rounds: a column for each round, a row for each member, and the commits below.

/**
 * @typedef {{term: number, round: number}} Position
 * @typedef {Position & {author: number, votes: number[], ordered: boolean, anchor: boolean}} Vertex
 * @typedef {Position & {index: number, transactions: number}} Commit
 */

const LEFT = 110;
const COLUMN = 52;
const COLUMNS = 20;

/** @param {string} tag @param {Record<string, string | number>} attributes @param {string | number} [text] @returns {SVGElement} */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = String(text);
  return made;
}

/** @param {Position} position @returns {string} */
const key = ({ term, round }) => `${term} ${round}`;

/** @param {Element} svg @param {Vertex[]} vertices @param {Commit[]} commits @param {number} members @param {number} certified @returns {void} */
export function drawDag(svg, vertices, commits, members, certified) {
  const rounds = [...new Map(vertices.map((vertex) => [key(vertex), vertex])).values()];
  const columns = new Map(rounds.map((round, column) => [key(round), LEFT + column * COLUMN]));
  const rowHeight = members > 10 ? 22 : 46;
  /** @param {number} member @returns {number} */
  const y = (member) => 44 + member * rowHeight;

  const labels = [shape("text", { x: 40, y: 12 }, "Round"), shape("text", { x: 40, y: y(members) }, "Commits")];
  for (let member = 0; member < members; member++) labels.push(shape("text", { x: 40, y: y(member) }, `Member ${member}`));
  let edges = "";
  const dots = vertices.map((vertex) => {
    const x = columns.get(key(vertex)) ?? 0;
    for (const voter of vertex.votes) edges += `M${x} ${y(vertex.author)}L${x + COLUMN} ${y(voter)}`;
    const kinds = `${vertex.ordered ? "ordered" : ""} ${vertex.anchor ? "anchor" : ""}`;
    return shape("circle", { cx: x, cy: y(vertex.author), r: 8, class: kinds });
  });
  for (const round of rounds) {
    const x = columns.get(key(round)) ?? 0;
    labels.push(shape("text", { x, y: 12 }, round.round < 1e6 ? round.round : `…${String(round.round).slice(-4)}`));
    const own = commits.filter((commit) => key(commit) === key(round));
    if (own.length === 0) continue;
    const kind = own.every((commit) => commit.index < certified) ? "certified" : "";
    labels.push(
      shape("rect", { x: x - 21, y: y(members) - 10, width: 42, height: 20, rx: 4, class: kind }),
      shape("text", { x, y: y(members) }, own.reduce((sum, commit) => sum + commit.transactions, 0)),
    );
  }
  svg.setAttribute("viewBox", `0 0 ${LEFT + COLUMNS * COLUMN - 20} ${y(members) + 20}`);
  svg.replaceChildren(shape("path", { d: edges }), ...dots, ...labels);
}
