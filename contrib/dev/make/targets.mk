# Targets for trying crabtel and working on it.  Each installs the Debian packages
# it needs, and so has to work before PostgreSQL is there.
#
#   make run [HOST=user@box[:port] KEY=path]   a private server that samples this machine
#   make cluster                               two such servers that ship to two ClickHouse shards
#   make stop                                  stop those servers; their data stays
#   make test [TESTS=...] [JOBS=n]             all tests, or some files or folders of test/
#   make bench [BENCH=...]                     all of test/bench, or some by name
#   make lint, make format
#   make deb, make dist                        Debian packages, or an archive for PGXN, in build/

.PHONY: run cluster stop test bench lint format deb dist

export PG_CONFIG

# Some shells export a HOST of their own, so the environment does not count.
argument = $(if $(filter command line,$(origin $(1))),"$$$(1)",'')

run:
	@contrib/dev/servers/run $(call argument,HOST) $(call argument,KEY)

cluster:
	@contrib/dev/servers/cluster

stop:
	@contrib/dev/servers/stop

# Only one test needs packages from npm.
otel = $(if $(filter %test/t %test/t/ %/traces %/traces/ %/otlp_senders.pl,$(or $(TESTS),test/t)),otel)

# And only one a cgroup, which takes root.
cgroup = $(filter %test/t %test/t/ %/runs %/runs/ %/figures.pl,$(or $(TESTS),test/t))

test:
	@contrib/dev/install/install-packages test
	@NPM_PACKAGES=$(otel) WANTS_CGROUP='$(cgroup)' contrib/dev/testing/isolate test contrib/dev/testing/test $(TESTS)

bench:
	@contrib/dev/install/install-packages bench
	@WANTS_CGROUP='$(filter run_wrapper,$(or $(BENCH),run_wrapper))' contrib/dev/testing/isolate bench contrib/dev/testing/bench $(BENCH)

lint:
	@contrib/dev/install/install-packages lint
	@contrib/dev/linters/lint

format:
	@contrib/dev/install/install-packages lint
	@contrib/dev/linters/format

deb dist:
	@contrib/dev/install/install-packages $@
	@contrib/packaging/$@

# contrib/dev/linters/lint asks for lint-c/FILE, because only PGXS knows the flags.  The
# server's headers are not ours to judge, and callbacks do not choose their parameters.
LINT_FLAGS = $(CPPFLAGS) -isystem $(includedir_server) -Wall -Wextra -Wno-unused-parameter

lint-c/%.c: $(OTLP_CODE:.c=.h)
	@$(CC) $(CFLAGS) $(LINT_FLAGS) -Werror -c -o /dev/null $*.c
	@clang-tidy --quiet $*.c -- $(LINT_FLAGS) -fno-caret-diagnostics

include contrib/cli/flags.mk
lint-c/contrib/cli/%: LINT_FLAGS = $(CLI_FLAGS) -Wall -Wextra -Wno-unused-parameter

include contrib/dev/make/soak.mk
include contrib/dev/make/systems.mk
include contrib/dev/make/release.mk
