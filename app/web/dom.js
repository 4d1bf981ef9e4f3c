// Strings given to these helpers become text nodes, so nothing can turn into markup.

export const byId = (id) => document.getElementById(id);

/** el("td.number", {title: "x"}, "7") */
export function el(selector, properties = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = Object.assign(document.createElement(tag), properties);
  node.classList.add(...classes);
  fill(node, children);
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  fill(node, children);
  return node;
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
}

/** Leaves equal text alone, which keeps a selection and spares screen readers a repeat. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const note = (text) => el("p.note", {}, text);

export const card = (title, ...body) => el("section.card", {}, el("h2", {}, title), body);

/** A box whose `change` does the work. The button is for those who have no Enter key. */
export const inlineForm = (input, action) =>
  el("form.inline", { onsubmit: (event) => event.preventDefault() }, input, el("button", {}, action));

export const labelled = (name, control, help) =>
  el("label", {}, name, control, help && el("small", {}, help));

/** `columns` maps each heading to the class of its cells. */
export function table(columns, rows) {
  const classes = Object.values(columns);
  const line = (tag, cells) =>
    el("tr", {}, cells.map((cell, index) => el(`${tag}.${classes[index]}`, {}, cell)));
  return el("table", {},
    el("thead", {}, line("th", Object.keys(columns))),
    el("tbody", {}, rows.map((cells) => line("td", cells))));
}

/** A line for the result of an action, which screen readers announce. */
export function statusLine() {
  const node = el("p", { role: "status" });
  const show = (className) => (text) => setText(Object.assign(node, { className }), text);
  return { node, say: show("note"), fail: show("error") };
}
