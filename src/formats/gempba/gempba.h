/*
 * gempba.h
 *	  One line of a GemPBA center's broadcast, in schema 1's terms.
 */
#ifndef CRABTEL_GEMPBA_H
#define CRABTEL_GEMPBA_H

#include "nodes/pg_list.h"
#include "utils/array.h"

#include "formats/json/json_fields.h"

#define GEMPBA_MAX_WORKERS 1024
#define GEMPBA_MAX_FIELDS 40

/* Places in gempba_worker_fields. */
typedef enum WorkerField
{
	WORKER_FIELD_ID,
	WORKER_FIELD_SEQ_NO,
	/* The frame's columns come up to here, and schema 2's further counters after. */
	WORKER_FIELD_EDGES = 12,
} WorkerField;

extern const JsonField gempba_worker_fields[];
extern const JsonField gempba_node_fields[];

typedef struct Frame
{
	Datum values[GEMPBA_MAX_FIELDS];
	bool nulls[GEMPBA_MAX_FIELDS];
} Frame;

/* Bytes and counts are unsigned, in the bits of a bigint. */
typedef struct Edges
{
	ArrayBuildState *to;
	ArrayBuildState *bytes;
	ArrayBuildState *counts;
} Edges;

typedef struct Broadcast
{
	int schema_version;
	const char *workspace; /* NULL unless the line names one */
	const char *run_id;	   /* NULL before schema 2 */
	TimestampTz ts;
	int64 elapsed_seconds;
	bool paused;
	bool final;
	Span topology; /* JSON text, since it rarely changes; empty if there is none */
	List *workers; /* of Frame */
	List *nodes;
} Broadcast;

typedef struct Topology
{
	Datum jsonb;		/* 0 if it says nothing */
	const char *center; /* "hostname:pid" of worker 0, or NULL */
} Topology;

/* These return why the input is rejected, or NULL. */
extern const char *gempba_read_line(const char *data, size_t length, Broadcast *line);
extern const char *gempba_read_topology(Span text, Topology *topology);

#endif
