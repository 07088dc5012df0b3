/*
 * listing.h
 *	  What the kinds share that mirror a platform's list of things.
 */
#ifndef CRABTEL_LISTING_H
#define CRABTEL_LISTING_H

#include "formats/records/json_lists.h"
#include "ingest/intake.h"

/* As a platform's API gives at most, and as we ask for. */
#define LISTING_PAGE_ITEMS 500

/* Each query takes an origin's four fields first; see sql/platforms/listings.sql. */
typedef struct Listing
{
	const char *const *keys;   /* under which the items may stand */
	const JsonField *fields;   /* of an item */
	const JsonField *identity; /* those that tell which thing it is */

	/* Takes an item as jsonb.  Returns why it is refused, or NULL. */
	KeptQuery *store;

	/* Takes the identities of all items, and what "coverage" said. */
	KeptQuery *conclude;

	/* Of which things is this the whole list?  Optional, for "all".  NULL for none. */
	const char *(*coverage)(const JsonLists *found, bool is_polled);
} Listing;

#define ID_FIELD(key) (key), VALUE_TEXT, .max = sizeof(Id) - 1
#define STORE_ITEM(function) "SELECT crabtel_private." function "(($1, $2, $3, $4), $5) AS problem"
#define CONCLUDE_LISTING(function) "SELECT crabtel_private." function "(($1, $2, $3, $4), $5, $6)"

#define LISTING_KIND(kind_name, kind_listing, path)                                                \
	.name = (kind_name), .max_record_bytes = MAX_DOCUMENT_BYTES, .listing = (kind_listing),        \
	.usual_path = (path), .accept = "application/json", .take = listing_take_item,                 \
	.take_document = listing_take_document

extern const char *listing_take_item(Intake *intake, void *unused, const Record *record);
extern void listing_take_document(Intake *intake, Span document);
extern char *url_with_parameter(const char *url, const char *name, const char *value);

#endif
