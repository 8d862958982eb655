import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target", "worker/build", ".wrangler", ".tidegate"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
];
