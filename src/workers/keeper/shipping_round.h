/*
 * shipping_round.h
 *	  One round of shipping, and what its steps share.
 */
#ifndef CRABTEL_SHIPPING_ROUND_H
#define CRABTEL_SHIPPING_ROUND_H

#include "warehouse/client.h"
#include "warehouse/shipment.h"

typedef struct Server
{
	const char *url;
	Fault fault; /* why it is down, if it is */
	bool has_async_inserts;
	int shard; /* 0 if rows reach their shards through it */
} Server;

/* What was found of the warehouse's servers.  It outlasts its round. */
typedef struct Survey
{
	MemoryContext memory; /* holds all this */
	Millis began;
	Millis good_until; /* 0 until it is complete */
	List *servers;
	List *targets; /* those that rows are sent to */

	/* While a server is down */
	Fault outage;
	List *weights; /* of the shards */
} Survey;

typedef struct Round Round;
typedef void (*Step)(Round *round);

struct Round
{
	MemoryContext memory; /* holds this struct */
	Step next;			  /* once no request is under way; NULL when the round is over */
	Step if_unanswered;	  /* if the request under way may fail without ending the round */
	HttpCall call;
	Callback work; /* of the transaction under way */
	Fault fault;
	bool leaves_more;
	bool is_outdated; /* the warehouse has been changed since */

	const char *version; /* of the row in crabtel.warehouse */
	bool has_warehouse;
	Warehouse warehouse;
	Survey *survey;
	int server; /* the place of the one being asked, in a list of the survey */

	/* For server_survey.c */
	const char *schema_query;
	const char *layout_query;
	List *statements; /* still to be run on that server */
	bool has_made_tables;

	/* For delivery.c */
	int store;
	Shipment shipment;
	bool has_shipped_all_stores;
};

extern const char *warehouse_version(void);
extern bool round_transact(Round *round, const char *activity, Callback work);
extern void round_send(Round *round, HttpRequest request, Step then);
extern HttpRequest round_query(const Round *round, const Server *server, const char *query);
extern Span round_answer(const Round *round);
extern void round_refuse_answer(Round *round);

#endif
