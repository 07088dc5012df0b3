/*
 * varlena.h
 *	  VARDATA and its like, which PostgreSQL 16 moved out of postgres.h.
 */
#ifndef CRABTEL_VARLENA_H
#define CRABTEL_VARLENA_H

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

#endif
