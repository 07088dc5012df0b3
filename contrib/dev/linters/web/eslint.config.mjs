import js from "@eslint/js";

export default [
	js.configs.recommended,
	{
		languageOptions: {sourceType: "script"},
		rules: {
			"curly": "error",
			"eqeqeq": "error",
			"no-eval": "error",
			// tsc knows the browser's names, and checks this.
			"no-undef": "off",
			"no-unused-vars": ["error", {caughtErrors: "none"}],
			"no-var": "error",
			"prefer-const": "error",
		},
	},
];
