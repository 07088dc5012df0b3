EXTENSION = crabtel
EXTVERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" crabtel.control)

MODULE_big = crabtel
OTLP_CODE = src/formats/otlp/otlp.pb-c.c
OBJS = $(patsubst %.c,%.o,$(filter-out %/program.c,$(sort $(wildcard src/*.c src/*/*.c src/*/*/*.c) $(OTLP_CODE))))
LIBRARIES = libssh2 libcurl zlib libzstd libmicrohttpd libprotobuf-c libnghttp2
PG_CPPFLAGS = -Isrc -DCRABTEL_VERSION='"$(EXTVERSION)"' $(shell pkg-config --silence-errors --cflags $(LIBRARIES))
SHLIB_LINK = $(shell pkg-config --silence-errors --libs $(LIBRARIES)) -Wl,--version-script=src/exports.map

include sql/scripts.mk

# pg_regress looks in sql/ first, so no test may share its name with a topic.
REGRESS = $(basename $(notdir $(sort $(wildcard test/sql/*.sql))))
REGRESS_OPTS = --inputdir=test --load-extension=crabtel --encoding=UTF8 --no-locale

# topology() runs hwloc in a program of its own, which is installed beside the library.
HWLOC_PROGRAM = src/query/topology/crabtel_hwloc
EXTRA_CLEAN = contrib/cli/*.o $(HWLOC_PROGRAM) $(OTLP_CODE) $(OTLP_CODE:.c=.h)

# The command has a Makefile of its own, since a runner has no server's headers.
SCRIPTS_built = contrib/cli/crabtel

# Nothing here gains from JIT inlining, and bitcode would make clang a build dependency.
override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(wildcard $(shell $(PG_CONFIG) --pgxs 2>/dev/null))

ifneq ($(PGXS),)
include $(PGXS)

all: $(HWLOC_PROGRAM)
install: install-program
uninstall: uninstall-program
.PHONY: check-libraries check-server install-program uninstall-program

# Only a build complains of a missing library: "make run" and "make test" go on to install it.
$(OBJS) $(OTLP_CODE) $(HWLOC_PROGRAM): | check-libraries
check-libraries:
	@pkg-config --print-errors --exists $(LIBRARIES) hwloc libpq

$(HWLOC_PROGRAM): src/query/topology/program.c src/query/topology/program.h
	$(CC) $(CFLAGS) $(CPPFLAGS) $(LDFLAGS) -o $@ $< $(shell pkg-config --cflags --libs hwloc)

$(SCRIPTS_built): $(wildcard contrib/cli/*.[ch]) crabtel.control | check-libraries
	$(MAKE) -C $(@D) CC='$(CC)' CFLAGS='$(CFLAGS)'

install-program: $(HWLOC_PROGRAM) installdirs
	$(INSTALL_PROGRAM) $< '$(DESTDIR)$(pkglibdir)'

# Newer headers may ask for what the server lacks, and with crabtel preloaded it would not start.
ifeq ($(DESTDIR),)
installdirs installdirs-lib: check-server
endif

check-server: all
	@test ! -x '$(bindir)/postgres' || LD_BIND_NOW=1 LD_PRELOAD=./$(shlib) '$(bindir)/postgres' --version || \
		{ echo "The server cannot load crabtel.  Upgrade it to the release of its headers." >&2; exit 1; }

uninstall-program:
	rm -f '$(DESTDIR)$(pkglibdir)/$(notdir $(HWLOC_PROGRAM))'
else
all install installcheck:
	@echo "No PostgreSQL server headers were found through $(PG_CONFIG)." >&2
	@echo "Install them, set PG_CONFIG, or use 'make run', which installs what it needs." >&2
	@exit 1
endif

$(OBJS): $(wildcard src/*/*.h src/*/*/*.h) $(OTLP_CODE:.c=.h) crabtel.control

%.pb-c.c %.pb-c.h: %.proto
	protoc-c --proto_path=src --c_out=src $<

src/formats/otlp/otlp.pb-c.o: CFLAGS += -Wno-missing-braces

src/render/assets.o: src/render/portal.css src/render/portal.js

$(CREATE_SCRIPT): $(SQL_TOPICS:%=sql/%.sql) sql/scripts.mk
	cat $(filter %.sql,$^) > $@

sql/crabtel--%--$(EXTVERSION).sql: contrib/packaging/build-update test/release/%/install.sql.gz \
		$(CREATE_SCRIPT) $(sort $(wildcard $(UPDATE_STEPS:=/*.sql)))
	$^ > $@.new && mv $@.new $@

include contrib/dev/make/targets.mk
