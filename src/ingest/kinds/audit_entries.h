/*
 * audit_entries.h
 *	  Reads a record of kind audit_log, which may be an entry of PandaStack's /v1/audit.
 */
#ifndef CRABTEL_AUDIT_ENTRIES_H
#define CRABTEL_AUDIT_ENTRIES_H

#include "base/span.h"
#include "storage/logs/log.h"

/* Returns why the record is refused, or NULL. */
extern const char *audit_entry_read(Span record, LogEntry *entry);

#endif
