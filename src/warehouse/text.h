/*
 * text.h
 *	  Text as the warehouse holds it.
 */
#ifndef CRABTEL_WAREHOUSE_TEXT_H
#define CRABTEL_WAREHOUSE_TEXT_H

#include "base/span.h"

extern Span text_for_warehouse(Datum value);
extern text *text_from_warehouse(Span bytes);

#endif
