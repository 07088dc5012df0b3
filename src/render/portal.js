// What the portal's pages do in a browser.  They are whole without it.
"use strict";

const REFRESH_MS = 5000;

// A page that is slow to make is asked for less often.
const REST_PER_REFRESH = 20;

// Storage may be turned off, and then raises an error.
function savedTheme() {
	try {
		return localStorage.getItem("theme");
	} catch (error) {
		return null;
	}
}

/** @param {boolean} isDark */
function showTheme(isDark) {
	document.documentElement.classList.toggle("dark", isDark);
}

function switchTheme() {
	const isDark = !document.documentElement.classList.contains("dark");

	showTheme(isDark);
	try {
		localStorage.setItem("theme", isDark ? "dark" : "light");
	} catch (error) {
		// Then it holds for this page alone.
	}
}

/**
 * Show the title of a chart's point at once, where the browser would wait.
 * @param {PointerEvent} event
 */
function showTip(event) {
	const point = event.target instanceof Element ? event.target.closest(".readout, .cell") : null;
	const tip = document.getElementById("tip") || document.createElement("div");

	if (!(point instanceof SVGElement)) {
		tip.remove();
		return;
	}

	const title = point.querySelector("title");
	if (title) {
		point.dataset.tip = title.textContent || "";
		title.remove();
	}
	tip.id = "tip";
	tip.textContent = point.dataset.tip || "";
	document.body.append(tip);

	const fitsRight = event.clientX + tip.offsetWidth + 24 < document.documentElement.clientWidth;
	tip.style.left = `${Math.max(event.clientX + (fitsRight ? 14 : -14 - tip.offsetWidth), 4)}px`;
	tip.style.top = `${Math.max(event.clientY - tip.offsetHeight - 10, 4)}px`;
}

function hideTip() {
	const tip = document.getElementById("tip");

	if (tip) {
		tip.remove();
	}
}

function isReaderBusy() {
	return document.hidden || document.getElementById("tip") !== null || String(getSelection()) !== "";
}

/**
 * Replace a part of the page, and keep what was scrolled to and focused in it.
 * @param {Element} part
 * @param {Element} fresh
 */
function replacePart(part, fresh) {
	const offsets = Array.from(part.querySelectorAll(".scroll"), (table) => table.scrollLeft);
	const focused = document.activeElement;
	const link = focused && part.contains(focused) ? focused.getAttribute("href") : null;

	part.replaceChildren(...fresh.childNodes);
	part.querySelectorAll(".scroll").forEach((table, i) => {
		table.scrollLeft = offsets[i] || 0;
	});

	const twin = Array.from(part.querySelectorAll("a")).find((a) => a.getAttribute("href") === link);
	if (twin) {
		twin.focus({preventScroll: true});
	}
}

/** @returns {Promise<string>} what went wrong, if anything */
async function refresh() {
	const response = await fetch(location.href);

	if (!response.ok) {
		return response.status === 401 ? "You are logged out." : `Not refreshed: error ${response.status}.`;
	}

	const page = new DOMParser().parseFromString(await response.text(), "text/html");
	const fresh = page.querySelectorAll("[data-live]");
	if (!isReaderBusy()) {
		document.querySelectorAll("[data-live]").forEach((part, i) => replacePart(part, fresh[i]));
	}
	return "";
}

/** @param {HTMLElement} trouble */
async function keepFresh(trouble) {
	for (let pause = REFRESH_MS; ;) {
		await new Promise((resolve) => setTimeout(resolve, pause));
		if (!isReaderBusy()) {
			const began = Date.now();

			trouble.textContent = await refresh().catch(() => "Not refreshed: the server does not answer.");
			pause = Math.max(REFRESH_MS, Math.min(REST_PER_REFRESH * (Date.now() - began), 60000));
		}
	}
}

function start() {
	const theme = document.getElementById("theme");
	const trouble = document.getElementById("trouble");
	const section = document.querySelector("nav [aria-current=page]");

	if (theme && trouble && section) {
		theme.addEventListener("click", switchTheme);
		section.scrollIntoView({block: "nearest", inline: "center"});
		if (location.protocol.startsWith("http")) {
			keepFresh(trouble);
		}
	}
	document.querySelectorAll("select").forEach((select) => {
		select.addEventListener("change", () => select.form && select.form.requestSubmit());
	});
	document.addEventListener("pointermove", showTip);
	document.addEventListener("pointerdown", showTip);
	document.addEventListener("scroll", hideTip);
	document.documentElement.addEventListener("mouseleave", hideTip);
}

showTheme(savedTheme() ? savedTheme() === "dark" : matchMedia("(prefers-color-scheme: dark)").matches);
document.addEventListener("DOMContentLoaded", start);
