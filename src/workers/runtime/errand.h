/*
 * errand.h
 *	  One piece of work in another database, done as the current role.
 */
#ifndef CRABTEL_ERRAND_H
#define CRABTEL_ERRAND_H

/* Runs in a transaction, with SPI connected.  Returns the answer. */
typedef const char *(*ErrandWork)(const char *request);

/* Errand NAME starts in crabtel_NAME_main(), which calls errand_main(). */
extern char *errand_run(const char *name, Oid database, const char *request);
extern void errand_main(Datum argument, ErrandWork work);

#endif
