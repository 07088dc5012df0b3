/*
 * subscriber.h
 *	  Tells whether this database gets its history by logical replication.
 */
#ifndef CRABTEL_SUBSCRIBER_H
#define CRABTEL_SUBSCRIBER_H

extern bool is_subscriber(void);

#endif
