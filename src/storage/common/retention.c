/*
 * retention.c
 *	  Tells writers which rows expire() will take at once.
 *
 * Such rows are stored all the same, since they still count in the rollups.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xact.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "base/id_table.h"
#include "pg/access.h"
#include "pg/row.h"
#include "storage/common/retention.h"

typedef struct Override
{
	Id workspace;
	TimestampTz cutoff;
} Override;

struct Retention
{
	TimestampTz usual_cutoff;
	HTAB *overrides; /* NULL if there are none */
};

static void
add_rule(Retention *retention, const Row *rule)
{
	const char *workspace = row_text(rule, "workspace_id");
	TimestampTz cutoff =
		GetCurrentTransactionStartTimestamp() - row_int64(rule, "keep_microseconds");
	bool found;

	if (workspace == NULL)
	{
		retention->usual_cutoff = cutoff;
		return;
	}
	if (retention->overrides == NULL)
		retention->overrides =
			id_table_create("crabtel retention", sizeof(Override), CurrentMemoryContext);
	((Override *) id_table_enter(retention->overrides, workspace, sizeof(Override), &found))
		->cutoff = cutoff;
}

Retention *
retention_read(const char *store)
{
	Retention *retention = palloc(sizeof(Retention));
	Relation rules = table_open(private_table("retention", AccessShareLock), NoLock);
	SysScanDesc scan = systable_beginscan(rules, InvalidOid, false, GetActiveSnapshot(), 0, NULL);
	HeapTuple tuple;

	*retention = (Retention){.usual_cutoff = DT_NOBEGIN};
	while (HeapTupleIsValid(tuple = systable_getnext(scan)))
	{
		Row rule = row_from_tuple(tuple, RelationGetDescr(rules));

		if (strcmp(row_text(&rule, "name"), store) == 0)
			add_rule(retention, &rule);
	}
	systable_endscan(scan);
	table_close(rules, NoLock);
	return retention;
}

/* Rows before this are past retention. */
TimestampTz
retention_cutoff(const Retention *retention, const text *workspace)
{
	const Override *override = retention->overrides
								   ? id_table_find(retention->overrides, text_to_cstring(workspace))
								   : NULL;

	return override ? override->cutoff : retention->usual_cutoff;
}

void
tell_of_past_retention(int64 count)
{
	if (count > 0)
		ereport(
			NOTICE,
			errmsg_plural("%lld row is already past retention",
						  "%lld rows are already past retention", count, (long long) count),
			errdetail("Such rows go at the next expire(), which keeps only their rollups."),
			errhint("To keep them, call crabtel.set_retention() before this transaction commits."));
}
