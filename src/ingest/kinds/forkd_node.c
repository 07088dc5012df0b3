/*
 * forkd_node.c
 *	  Kinds forkd_metering and forkd_vitals: what forkd says of the sandboxes on its node.
 *
 * The report's own totals are not read.  They follow from the sandboxes.
 */
#include "postgres.h"

#include "formats/json/json_nested.h"
#include "ingest/kinds/forkd_node.h"
#include "ingest/kinds/listing.h"

/* A petabyte, so that no sum over a node overflows. */
#define SIZE_FIELD(key) (key), VALUE_COUNT, .max = INT64CONST(1) << 50

#define MAX_POD_SANDBOXES 10000

static const char *const keys[] = {"Sandboxes", "sandboxes", NULL};

static const JsonField meter_identity[] = {{ID_FIELD("ID")}, {0}};
static const JsonField meter_fields[] = {
	{ID_FIELD("ID")},
	{ID_FIELD("Template")},
	{SIZE_FIELD("MemoryUnique")},
	{SIZE_FIELD("MemoryShared")},
	{SIZE_FIELD("DiskUnique")},
	{SIZE_FIELD("DiskShared")},
	{"EgressBytes", .type = VALUE_COUNT},
	{"GPUCount", VALUE_COUNT, .max = PG_INT32_MAX},
	{"GPUSeconds", .type = VALUE_REAL},
	{0},
};

static const JsonField vitals[] = {
	{"steal_fraction", VALUE_REAL, .max = 1},
	{SIZE_FIELD("mem_total_kb")},
	{SIZE_FIELD("mem_available_kb")},
	{SIZE_FIELD("mem_used_kb")},
	{SIZE_FIELD("balloon_reclaimed_kb")},
	{"process_count", VALUE_COUNT, .max = PG_INT32_MAX},
	{0},
};

static const JsonField guest_identity[] = {{ID_FIELD("sandbox_id")}, {0}};
static const JsonField guest_fields[] = {
	{ID_FIELD("sandbox_id")},
	{ID_FIELD("claim")},
	{ID_FIELD("pool")},
	{ID_FIELD("workspace")},
	{ID_FIELD("namespace")},
	{"vitals", VALUE_OBJECT, .members = vitals},
	{0},
};

static KeptQuery store_meter = {.sql = STORE_ITEM("store_meter")};
static KeptQuery end_meters = {.sql = CONCLUDE_LISTING("conclude_metering")};
static const Listing meters = {keys, meter_fields, meter_identity, &store_meter, &end_meters, NULL};

static KeptQuery store_guest = {.sql = STORE_ITEM("store_vitals")};
static KeptQuery end_guests = {.sql = CONCLUDE_LISTING("conclude_vitals")};
static const Listing guests = {keys, guest_fields, guest_identity, &store_guest, &end_guests, NULL};

const Kind forkd_metering_kind = {LISTING_KIND("forkd_metering", &meters, "/v1/metering")};
const Kind forkd_vitals_kind = {LISTING_KIND("forkd_vitals", &guests, "/v1/vitals/node")};

/* Make jsonb of the known parts.  Returns why the text is no report, or NULL. */
const char *
metering_report_read(Span text, Datum *report, bool *is_empty)
{
	static const JsonField meter[] = {{"Sandboxes", VALUE_OBJECT, .members = meter_fields}, {0}};
	static const JsonField fields[] = {
		{"Sandboxes", VALUE_ARRAY, .max = MAX_POD_SANDBOXES, .members = meter}, {0}};
	JsonReader json;

	json_begin(&json, text.data, text.length);
	*is_empty =
		!json_read_nested(&json, &(JsonField){"report", VALUE_OBJECT, .members = fields}, report);
	return json.problem;
}
