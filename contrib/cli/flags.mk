# How the command's sources are compiled, for its own Makefile and for "make lint".
CLI_CONTROL := $(dir $(lastword $(MAKEFILE_LIST)))../../crabtel.control
CLI_FLAGS = -std=gnu11 -D_GNU_SOURCE -pthread \
	-DCRABTEL_VERSION='"$(shell sed -n "s/^default_version = '\(.*\)'/\1/p" $(CLI_CONTROL))"' \
	$(shell pkg-config --silence-errors --cflags libcurl libpq)
