import js from "@eslint/js";
import globals from "globals";

// The dashboard's first files are neither linted nor type-checked (they begin with @ts-nocheck). Every other file is.
const UNCHECKED = ["actions", "api", "arms", "charts", "curves", "dialogs", "dom", "findings", "main", "panels", "sentences"];

export default [
  { ignores: [".*/", "benchmarks/out/", ...UNCHECKED.map((name) => `app/api/static/${name}.js`)] },
  js.configs.recommended,
  { rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" } },
  { files: ["app/api/static/*.js"], languageOptions: { globals: globals.browser } },
  { ignores: ["app/api/static/"], languageOptions: { globals: globals.node } },
];
