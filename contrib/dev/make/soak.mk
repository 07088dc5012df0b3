# Targets that look for faults, and take too long for "make test".
#
#   make soak [SOAK=...]                       all of these, or some, with 10 minutes for each parser
#   make soak-tests                            test/soak, one file at a time
#   make sanitize [TESTS=...] [JOBS=n]         "make test" under ASan and UBSan
#   make fuzz [FUZZ=...] [FUZZ_SECONDS=n]      all targets of test/fuzz, or some by name

.PHONY: soak soak-tests sanitize fuzz

SOAK ?= soak-tests sanitize fuzz
FUZZ_SECONDS ?= 30

# For a part that hangs.  isolate ends what is left of it.
time_limit = timeout --foreground --verbose 90m

soak: FUZZ_SECONDS = 600
soak:
	@$(MAKE) --no-print-directory --keep-going --jobs=1 FUZZ_SECONDS=$(FUZZ_SECONDS) $(SOAK)

soak-tests:
	@contrib/dev/install/install-packages test
	@JOBS=1 contrib/dev/testing/isolate soak $(time_limit) contrib/dev/testing/test test/soak

sanitize:
	@contrib/dev/install/install-packages test
	@contrib/dev/install/install-packages fuzz
	@CRABTEL_BUILD=sanitized NPM_PACKAGES=$(otel) WANTS_CGROUP='$(cgroup)' \
		contrib/dev/testing/isolate sanitize $(time_limit) contrib/dev/testing/test $(TESTS)

fuzz:
	@contrib/dev/install/install-packages fuzz
	@CRABTEL_BUILD=fuzzed contrib/dev/testing/isolate fuzz contrib/dev/testing/fuzz $(FUZZ_SECONDS) $(FUZZ)

# Those two builds, which compile src/ alike so that they can share a cache.
# The server's -fwrapv would hide overflows from UBSan.
ifneq ($(CRABTEL_BUILD),)
CC = clang
override CFLAGS = -O1 -gline-tables-only -fPIC -fno-omit-frame-pointer -fno-strict-aliasing \
	-Wno-ignored-attributes -fsanitize=address,undefined -fno-sanitize-recover=all
$(OBJS): override CFLAGS += -fsanitize=fuzzer-no-link
TEST_OBJS = test/sanitize/contexts.o test/sanitize/heap.o
$(TEST_OBJS): override CFLAGS += -fno-sanitize=all

ifeq ($(CRABTEL_BUILD),fuzzed)
TEST_OBJS += $(patsubst %.c,%.o,$(wildcard test/fuzz/*.c))
SHLIB_LINK += $(shell sed -n 's/^STAND_IN(\(.*\));/-Wl,--wrap=\1/p' test/fuzz/*.c)
endif

OBJS += $(TEST_OBJS)
$(shlib): $(TEST_OBJS)
$(TEST_OBJS): $(OTLP_CODE:.c=.h)
$(HWLOC_PROGRAM): LDFLAGS += -Dsetrlimit=sanitized_setrlimit test/sanitize/hwloc.c
endif
