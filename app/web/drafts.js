// What was typed and not yet sent outlasts a visit elsewhere, and a prompt for a token. It is held
// in memory only, since events may have secrets in them.

const drafts = new Map();

const controlsIn = (root) => [...root.querySelectorAll("input:not([type=password]), textarea")];

/** `save` notes what the controls under `root` hold, and `restore` puts that back in new ones. */
export function draft(root, name) {
  return {
    save: () => drafts.set(name, controlsIn(root).map(({ value, checked }) => ({ value, checked }))),
    restore: () => controlsIn(root).forEach((control, index) => Object.assign(control, drafts.get(name)?.[index])),
    forget: () => drafts.delete(name),
  };
}
