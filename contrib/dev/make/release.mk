# Targets that record what a release promises; see docs/releases.md.
#
#   make reference     bring docs/reference.md and test/release/surface.txt up to date
#   make release       that, keep this version's install script and a dump in test/release/VERSION,
#                      and fix its update script in sql/updates

.PHONY: reference release

release_folder = test/release/$(EXTVERSION)

reference:
	@contrib/dev/install/install-packages test
	@contrib/dev/testing/isolate record contrib/dev/release/record reference
	cp build/record/surface.txt test/release
	cp build/record/reference.md docs

release:
	@test ! -e $(release_folder) || { echo "$(release_folder) exists: raise the version in crabtel.control." >&2; exit 1; }
	@$(MAKE) --no-print-directory reference
	@contrib/dev/testing/isolate record contrib/dev/release/record release
	cp -R build/record/release $(release_folder)
ifneq ($(UPDATE_STEPS),)
	@$(MAKE) --no-print-directory $(UPDATE_SCRIPT)
	mv $(UPDATE_SCRIPT) sql/updates
	rm -r $(UPDATE_STEPS)
endif
