# Targets that test on other servers and on clean systems, and take too long for "make test".
#
#   make test-upgrade OLD_PG_CONFIG=path       pg_upgrade from that server to the one of PG_CONFIG
#   make test-debian-13 [TESTS=...] [JOBS=n]   the suites on PostgreSQL 17, and pg_upgrade from 15
#   make test-packages [RELEASE=trixie]        a clone, the packages and the archive, each on a clean Debian

.PHONY: test-upgrade test-debian-13 test-packages

RELEASE = $(shell . /etc/os-release && echo "$$VERSION_CODENAME")

test-upgrade:
	$(if $(OLD_PG_CONFIG),,$(error Set OLD_PG_CONFIG to the pg_config of the older server))
	@contrib/dev/install/install-packages test
	@PG_CONFIG='$(OLD_PG_CONFIG)' contrib/dev/install/install-packages run
	@contrib/dev/testing/isolate upgrade contrib/dev/testing/test-upgrade '$(OLD_PG_CONFIG)'

# npm runs out here, where it is configured.
test-debian-13:
	@contrib/dev/install/install-packages debian
	@contrib/dev/install/npm-install otel
	@contrib/dev/testing/in-debian --keep trixie contrib/dev/install/add-debian-12
	@contrib/dev/testing/in-debian --keep trixie make --keep-going test $(if $(TESTS),,test-upgrade) \
		TESTS='$(TESTS)' JOBS='$(JOBS)' OLD_PG_CONFIG=/usr/lib/postgresql/15/bin/pg_config

# The first leaves in build/packages what the others install.
test-packages:
	@contrib/dev/install/install-packages debian
	@contrib/dev/testing/in-debian '$(RELEASE)' test/packages/clone
	@contrib/dev/testing/in-debian '$(RELEASE)' test/packages/deb
	@contrib/dev/testing/in-debian '$(RELEASE)' test/packages/archive
