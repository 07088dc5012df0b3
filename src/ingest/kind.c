/*
 * kind.c
 *	  The table of kinds.
 */
#include "postgres.h"

#include "fmgr.h"
#include "lib/stringinfo.h"
#include "utils/builtins.h"

#include "ingest/kind.h"

static const Kind *const kinds[] = {
	&audit_log_kind,		 &boot_events_kind,	   &cloudevent_kind,	 &crabbox_kind,
	&forkd_audit_kind,		 &forkd_metering_kind, &forkd_vitals_kind,	 &gempba_kind,
	&http_requests_kind,	 &mitos_kind,		   &otlp_kind,			 &pandastack_kind,
	&pandastack_events_kind, &prometheus_kind,	   &sandbox_events_kind, &sandbox_metrics_kind,
};

const Kind *
kind_named(const char *name)
{
	StringInfoData names;

	initStringInfo(&names);
	for (size_t i = 0; i < lengthof(kinds); i++)
	{
		if (strcmp(kinds[i]->name, name) == 0)
			return kinds[i];
		appendStringInfo(&names, "%s%s", i > 0 ? ", " : "", kinds[i]->name);
	}
	ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("unknown kind \"%s\"", name),
			errhint("The kinds are: %s.", names.data));
}

/* SQL: does a source of this kind poll?  Raises an error unless it is a kind. */
PG_FUNCTION_INFO_V1(crabtel_is_polled);
Datum
crabtel_is_polled(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(kind_named(text_to_cstring(PG_GETARG_TEXT_PP(0)))->take_document != NULL);
}
