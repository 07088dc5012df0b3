/*
 * subtransaction.h
 *	  Work that may fail without ending its transaction.
 */
#ifndef CRABTEL_SUBTRANSACTION_H
#define CRABTEL_SUBTRANSACTION_H

extern int subtransaction_try(void (*work)(void *arg), void *arg, bool (*is_expected)(int code));

#endif
