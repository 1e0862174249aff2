// For all the project's JavaScript. Paths are relative to the repository's root, where eslint is run.
import js from "@eslint/js";
import globals from "globals";

const inPage = ["src/**/*.js", "tests/browser/page/*.js"];

export default [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  { files: inPage, languageOptions: { globals: globals.browser } },
  { ignores: inPage, languageOptions: { globals: globals.node } },
];
