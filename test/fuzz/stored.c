/*
 * stored.c
 *	  The targets for blocks, summaries and ledgers.
 *
 * Inputs are given a valid checksum, so that they reach what lies behind it.
 */
#include "postgres.h"

#include "storage/codec/bytes.h"
#include "storage/ledger/life.h"
#include "storage/metrics/summary.h"
#include "targets.h"

#define CHECKSUM_BYTES 4

/* The first byte is the version.  ASan sees a read past the end only of what malloc() gave. */
bytea *
exact_envelope(const char *data, size_t length)
{
	StringInfoData out;
	const bytea *bytes;
	bytea *copy;

	envelope_begin(&out, length > 0 ? data[0] : 0);
	if (length > 0)
		appendBinaryStringInfo(&out, data + 1, (int) length - 1);
	bytes = envelope_end(&out);
	copy = malloc(VARSIZE(bytes));
	REQUIRE(copy != NULL);
	return memcpy(copy, bytes, VARSIZE(bytes));
}

/* Change one byte, which also reaches a compressed body.  Returns all but the checksum. */
Span
damage_envelope(bytea *packed, uint64 damage)
{
	Span content = {VARDATA(packed), VARSIZE(packed) - VARHDRSZ - CHECKSUM_BYTES};

	((uint8 *) VARDATA(packed))[(damage >> 8) % content.length] ^= (uint8) (damage | 1);
	return content;
}

static bool
same_bytea(const bytea *a, const bytea *b)
{
	return VARSIZE(a) == VARSIZE(b) && memcmp(a, b, VARSIZE(a)) == 0;
}

static void
check_block(const char *data, size_t length)
{
	bytea *block = exact_envelope(data, length);
	Points points = {0};

	if (block_unpack(block, METRIC_SHAPE, &points) == NULL)
		REQUIRE(points.count > 0 && points.count <= MAX_POINTS_PER_HOUR);
	free(block);
}

FUZZ_TARGET(summary)
{
	bytea *packed = exact_envelope(data, length);
	Summary summary;
	Summary again;

	if (summary_unpack(packed, true, &summary) == NULL)
	{
		REQUIRE(summary.count > 0 && summary.covered >= 0);
		REQUIRE(summary.covered <= summary.last_ts - summary.first_ts);
		REQUIRE(summary_unpack(summary_pack(&summary), true, &again) == NULL);
		REQUIRE(same_bytea(summary_pack(&summary), summary_pack(&again)));
	}
	free(packed);
}

/* A value that is like the one before, or a short decimal, or any bits at all. */
static Value
draw_value(ByteReader *in, Value before, bool is_real)
{
	uint64 choice = get_varint(in);
	uint64 amount = choice >> 2;

	if (choice % 4 == 0)
		return (Value){.integer = (int64) get_varint(in)};
	if (is_real)
		return (Value){.real = (double) amount / (choice % 4 == 1 ? 1 : 1000)};
	return (Value){.integer =
					   (int64) (before.integer + unzigzag(amount) * (choice % 4 == 1 ? 1 : 4096))};
}

/* Settled points of one hour, for as long as the input lasts. */
static Points
draw_points(ByteReader *in)
{
	Points points = {0};
	Point point = {.ts = -USECS_PER_HOUR};

	do
	{
		point.nulls = get_varint(in) % (1U << METRIC_SHAPE.columns);
		for (int i = 0; i < METRIC_SHAPE.columns; i++)
			point.values[i] =
				point_has(&point, i) ? draw_value(in, point.values[i], i == GAUGE_CPU) : (Value){0};
		*points_extend(&points, 1) = point;
		point.ts += 1 + (int64) (get_varint(in) % USECS_PER_HOUR);
	} while (in->problem == NULL && point.ts < 0);
	return points;
}

/* Points come back bit for bit.  Their block is then damaged. */
static void
check_round_trip(const char *data, size_t length)
{
	ByteReader in = {.next = (const uint8 *) data, .end = (const uint8 *) data + length};
	uint64 damage = get_varint(&in);
	Points points = draw_points(&in);
	bytea *block = block_pack(points.items, points.count, METRIC_SHAPE);
	Points back = {0};
	Span damaged;

	REQUIRE(block_unpack(block, METRIC_SHAPE, &back) == NULL && back.count == points.count);
	for (int i = 0; i < points.count; i++)
	{
		REQUIRE(back.items[i].ts == points.items[i].ts);
		REQUIRE(back.items[i].nulls == points.items[i].nulls);
		for (int column = 0; column < METRIC_SHAPE.columns; column++)
			REQUIRE(back.items[i].values[column].integer == points.items[i].values[column].integer);
	}

	damaged = damage_envelope(block, damage);
	REQUIRE(block_unpack(block, METRIC_SHAPE, &back) != NULL);
	check_block(damaged.data, damaged.length);
}

FUZZ_TARGET(block)
{
	check_block(data, length);
	check_round_trip(data, length);
}

static TimestampTz
halfway(void *unused, TimestampTz after, TimestampTz before)
{
	return before == DT_NOEND ? after : after + (before - after) / 2;
}

/* Whatever its entries are, a life has no gap, and settling it again changes nothing. */
FUZZ_TARGET(ledger)
{
	bytea *packed = exact_envelope(data, length);
	Changes changes = changes_begin();
	Changes again = changes_begin();
	TimestampTz reached = DT_NOBEGIN;
	Jsonb *texts;
	Life life;

	if (changes_unpack(packed, NULL, &changes) == NULL)
	{
		changes_settle(&changes);
		life = life_of(&changes, &(Signs){0, halfway, NULL});
		life = *life_copy_spells(&life);
		for (const Spell *spell = life.spells; spell < life.spells + life.spell_count; spell++)
		{
			REQUIRE(spell->start == reached && spell->end > reached);
			REQUIRE(spell->alike_until >= spell->end);
			reached = spell->end;
		}
		REQUIRE(reached == DT_NOEND);

		REQUIRE(changes_unpack(changes_pack(&changes, &texts), NULL, &again) == NULL);
		changes_settle(&again);
		REQUIRE(same_bytea(changes_pack(&changes, &texts), changes_pack(&again, &texts)));
	}
	free(packed);
}
