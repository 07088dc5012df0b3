/*
 * framing.c
 *	  The targets for what turns bytes into records.
 */
#include "postgres.h"

#include "formats/records/container_log.h"
#include "formats/text/unpack.h"
#include "targets.h"

/* Small enough for the fuzzer to get past it. */
#define SMALL_RECORD_BYTES 100

/* The unpacker tells the format from its first piece. */
#define FORMAT_BYTES 8

static bool
same_bytes(StringInfo a, StringInfo b)
{
	return a->len == b->len && memcmp(a->data, b->data, a->len) == 0;
}

static StringInfo
unpacked(const char *data, size_t length, size_t step)
{
	Unpacker *unpacker = unpacker_create();
	StringInfo output = makeStringInfo();

	for (size_t at = 0, size = Max(step, FORMAT_BYTES); at < length; at += size, size = step)
	{
		unpacker_feed(unpacker, data + at, Min(size, length - at));
		while (unpacker_read(unpacker, output, output->len + 1))
			;
	}
	appendStringInfoChar(output, unpacker_problem(unpacker, true) != NULL);
	return output;
}

FUZZ_TARGET(unpack)
{
	StringInfo whole = unpacked(data, length, length);
	StringInfo bytewise = unpacked(data, length, 1);
	bool has_problem = whole->data[whole->len - 1] || bytewise->data[bytewise->len - 1];

	/* zstd takes a short cut through a frame that it has whole, and so fails at another place. */
	REQUIRE(same_bytes(whole, bytewise) ||
			(has_problem && memmem(data, length, "\x28\xb5\x2f\xfd", 4) != NULL));
}

/* All records, if the text arrives "step" bytes at a time and only the position is kept. */
static StringInfo
framed(const char *data, size_t length, size_t step, size_t max_bytes, bool unwraps)
{
	StringInfo records = makeStringInfo();
	Position position = {0};

	for (size_t arrived = 0; arrived <= length; arrived += step)
	{
		bool is_final = arrived + step > length;
		Framer framer = {data + position.offset, data + (is_final ? length : arrived), is_final,
						 max_bytes, position};
		ContainerLog log = {0};
		Record record;

		while (unwraps ? container_log_next(&log, &framer, &record) : framer_next(&framer, &record))
		{
			appendStringInfo(records, "\n%d " INT64_FORMAT " ", record.type, record.line);
			if (record.type == RECORD_OBJECT || record.type == RECORD_TEXT)
				appendBinaryStringInfo(records, record.data, (int) record.length);
		}
		position = framer.position;
	}
	REQUIRE(position.offset == (int64) length);
	return records;
}

static void
check_cuts(const char *data, size_t length, size_t max_bytes, bool unwraps)
{
	StringInfo whole = framed(data, length, length + 1, max_bytes, unwraps);

	REQUIRE(same_bytes(whole, framed(data, length, 1 + length / 100, max_bytes, unwraps)));
}

FUZZ_TARGET(framer)
{
	check_cuts(data, length, SMALL_RECORD_BYTES, false);

	/* In a container's log, where a line past the limit ends does depend on the split. */
	framed(data, length, length + 1, SMALL_RECORD_BYTES, true);
	check_cuts(data, length, length + 1, true);
}
