# The crabtel command alone.  It needs the headers of libcurl and libpq, and none of a server.
#
#   make -C contrib/cli install [PREFIX=/usr/local]

PREFIX ?= /usr/local
CFLAGS ?= -O2 -g

include flags.mk

crabtel: $(patsubst %.c,%.o,$(wildcard *.c))
	$(CC) $(CFLAGS) $(LDFLAGS) -pthread -o $@ $^ -ldl

%.o: %.c $(wildcard *.h) ../../crabtel.control
	$(CC) $(CFLAGS) $(CPPFLAGS) $(CLI_FLAGS) -c -o $@ $<

install: crabtel
	install -D -m 755 crabtel '$(DESTDIR)$(PREFIX)/bin/crabtel'
	install -D -m 644 crabtel.1 '$(DESTDIR)$(PREFIX)/share/man/man1/crabtel.1'

clean:
	rm -f crabtel *.o

.PHONY: install clean
