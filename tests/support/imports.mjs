// Which modules of a Rust crate name which others.
import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";

const COMMENTS_AND_LITERALS = /\/\/.*|\/\*[^]*?\*\/|\br(#*)"[^]*?"\1|"(?:\\[^]|[^"\\])*"|'(?:\\.|[^'\\])'/g;

/** Each file's text, by its path within the folder. */
export function readCrate(folder) {
  const files = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith(".rs"));
  return Object.fromEntries(files.map((file) => [file, readFileSync(join(folder, file), "utf8")]));
}

const moduleOf = (file) =>
  file
    .replace(/(^(lib|main)|\/mod)?\.rs$/, "")
    .split("/")
    .filter(Boolean);

/** Takes one path off `tokens`, or the several that its braces stand for. */
function takePaths(tokens) {
  if (tokens[0] !== "{") {
    const segment = tokens.shift();
    if (tokens[0] !== "::") return [[segment]];
    tokens.shift();
    return takePaths(tokens).map((rest) => [segment, ...rest]);
  }
  const paths = [];
  while (tokens.shift() !== "}" && tokens[0] !== "}") {
    paths.push(...takePaths(tokens));
    if (tokens[0] === "as") tokens.splice(0, 2);
  }
  return paths;
}

/** Every path that starts at `crate`, `super` or `self`, be it in a `use` or in code, from the crate's root. */
function pathsIn(file, text) {
  const tokens = text.replace(COMMENTS_AND_LITERALS, " ").match(/\w+|::|\S/g) ?? [];
  const found = [];
  while (tokens.length) {
    if (["crate", "super", "self"].includes(tokens[0]) && tokens[1] === "::") found.push(...takePaths(tokens));
    else tokens.shift();
  }
  const follow = (at, segment) => {
    if (segment === "crate") return [];
    if (segment === "super") return at.slice(0, -1);
    return segment === "self" ? at : [...at, segment];
  };
  return found.map((path) => path.reduce(follow, moduleOf(file)));
}

/** The paths in files of a layer that lead to anything but that layer or an earlier one. */
export function upwardImports(crate, layers) {
  return Object.entries(crate).flatMap(([file, text]) => {
    const allowed = layers.slice(0, layers.indexOf(moduleOf(file)[0]) + 1);
    const upward = allowed.length ? pathsIn(file, text).filter(([layer]) => !allowed.includes(layer)) : [];
    return upward.map((path) => `${file} uses ${path.join("::")}`);
  });
}

/** A circle of files that import one another, if there is one. A module may use its own children freely. */
export function importCircle(crate) {
  const fileOf = new Map(Object.keys(crate).map((file) => [moduleOf(file).join(), file]));
  const owner = (path) => fileOf.get(path.join()) ?? owner(path.slice(0, -1));
  const imports = (file) => {
    const isWithin = (path) => moduleOf(file).every((segment, depth) => path[depth] === segment);
    return pathsIn(file, crate[file])
      .filter((path) => !isWithin(path))
      .map(owner);
  };
  const visited = new Set();
  function search(file, trail) {
    if (trail.includes(file)) return [...trail.slice(trail.indexOf(file)), file];
    if (visited.has(file)) return undefined;
    visited.add(file);
    return imports(file).reduce((circle, next) => circle ?? search(next, [...trail, file]), undefined);
  }
  return Object.keys(crate).reduce((circle, file) => circle ?? search(file, []), undefined);
}
