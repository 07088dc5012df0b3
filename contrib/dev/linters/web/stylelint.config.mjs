export default {
	extends: "stylelint-config-recommended",
	rules: {
		// The rules are grouped by the part of the page that they are for.
		"no-descending-specificity": null,
	},
};
