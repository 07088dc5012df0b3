# Targets that look for faults, and take too long for "make test".
#
#   make soak [SOAK=...]                       all of these, or some, with 10 minutes for each parser
#   make soak-tests                            test/soak, one file at a time
#   make fuzz [FUZZ=...] [FUZZ_SECONDS=n]      all targets of test/fuzz, or some by name

.PHONY: soak soak-tests fuzz

SOAK ?= soak-tests fuzz
FUZZ_SECONDS ?= 30

# For a part that hangs.  isolate ends what is left of it.
time_limit = timeout --foreground --verbose 90m

soak: FUZZ_SECONDS = 600
soak:
	@$(MAKE) --no-print-directory --keep-going --jobs=1 FUZZ_SECONDS=$(FUZZ_SECONDS) $(SOAK)

soak-tests:
	@contrib/dev/install-packages test
	@JOBS=1 contrib/dev/isolate soak $(time_limit) contrib/dev/test test/soak

fuzz:
	@contrib/dev/install-packages fuzz
	@contrib/dev/isolate fuzz contrib/dev/fuzz $(FUZZ_SECONDS) $(FUZZ)

# contrib/dev/fuzz asks for this library: crabtel with its parsers instrumented, and libFuzzer.
FUZZED = $(wildcard src/decode/*.c test/fuzz/*.c) \
	src/follow/rotation.c src/http/routes.c src/ingest/forkd_audit.c src/ingest/history.c \
	src/store/audit_log.c src/store/event_logs.c src/store/log_entry.c \
	src/history/block.c src/history/bytes.c src/history/integers.c src/history/summary.c \
	src/history/compress.c src/history/reals.c src/series/formats.c src/series/set.c \
	src/ingest/otlp.c src/traces/otlp_protobuf.c src/traces/otlp_json.c src/store/spans.c
FUZZ_FLAGS = -g -O1 -fPIC -fno-strict-aliasing \
	-fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all

%.fuzz.o: %.c $(wildcard src/*/*.h) $(OTLP_CODE:.c=.h)
	clang $(CPPFLAGS) $(FUZZ_FLAGS) -c -o $@ $<

test/fuzz/fuzz.so: $(FUZZED:.c=.fuzz.o) $(filter-out $(FUZZED:.c=.o),$(OBJS))
	clang -shared -o $@ $^ $(SHLIB_LINK) -lstdc++ -lm \
		-Wl,--wrap=log_open,--wrap=log_append,--wrap=log_close \
		$$(clang -print-file-name=libclang_rt.fuzzer_no_main-$$(uname -m).a)
