/*
 * metrics.c
 *	  The columns of sandbox_metrics, and their sanitizer.
 */
#include "postgres.h"

#include "utils/timestamp.h"

#include "base/id_table.h"
#include "formats/text/timestamp.h"
#include "pg/row.h"
#include "storage/metrics/metrics.h"

const JsonField metric_fields[] = {
	[METRIC_TS] = {"ts", VALUE_TIME, .is_required = true},
	[METRIC_WORKSPACE] = {"workspace_id", VALUE_TEXT, .max = sizeof(Id) - 1},
	[METRIC_SANDBOX] = {"sandbox_id", VALUE_TEXT, .is_required = true, .max = sizeof(Id) - 1},
	[METRIC_FIRST_VALUE] = {"cpu_pct", VALUE_REAL, .is_percent = true, .max = MAX_CPU_PERCENT},
	{"mem_bytes", .type = VALUE_COUNT},
	{"net_rx_bytes", .type = VALUE_COUNT},
	{"net_tx_bytes", .type = VALUE_COUNT},
	{"disk_rd_bytes", .type = VALUE_COUNT},
	{"disk_wr_bytes", .type = VALUE_COUNT},
	[METRIC_AGENT] = {"agent_id", VALUE_TEXT, .max = sizeof(Id) - 1},
	{0},
};

const Store sandbox_metrics = {
	.name = "sandbox_metrics",
	.columns = metric_fields,
	.default_retention = "90 days",
	.is_kind = true,
	.is_shipped = true,
	.has_rollups = true,
};

void
metrics_check_columns(TupleDesc row_type)
{
	for (int i = 0; i < METRIC_COLUMN_COUNT; i++)
	{
		if (column_index(row_type, metric_fields[i].key, json_field_type(&metric_fields[i])) != i)
			elog(ERROR, "column \"%s\" of sandbox_metrics is out of place", metric_fields[i].key);
	}
}

/* Returns why the row's time or figures are refused, or NULL. */
const char *
point_from_row(const Datum *values, const bool *nulls, Point *point)
{
	*point = (Point){.ts = DatumGetTimestampTz(values[METRIC_TS])};
	if (nulls[METRIC_TS] || !timestamp_is_writable(point->ts))
		return "\"ts\" is not a time between the years 1 and 9999";

	for (int i = 0; i < METRIC_SHAPE.columns; i++)
	{
		int column = METRIC_FIRST_VALUE + i;
		Value *value = &point->values[i];
		const char *complaint = NULL;

		if (nulls[column])
			point->nulls |= 1U << i;
		else if (i == GAUGE_CPU)
		{
			value->real = DatumGetFloat8(values[column]);
			complaint = complain_of_real(&metric_fields[column], value->real);
		}
		else if ((value->integer = DatumGetInt64(values[column])) < 0)
			complaint = "is negative";

		if (complaint != NULL)
			return psprintf("\"%s\" %s", metric_fields[column].key, complaint);
	}
	return NULL;
}

/* Sets all columns but the two ids. */
void
point_to_row(const Point *point, Datum *values, bool *nulls)
{
	values[METRIC_TS] = TimestampTzGetDatum(point->ts);
	nulls[METRIC_TS] = false;
	for (int i = 0; i < METRIC_SHAPE.columns; i++)
	{
		values[METRIC_FIRST_VALUE + i] = i == GAUGE_CPU ? Float8GetDatum(point->values[i].real)
														: Int64GetDatum(point->values[i].integer);
		nulls[METRIC_FIRST_VALUE + i] = !point_has(point, i);
	}
}
